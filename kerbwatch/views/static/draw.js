// Draws and saves figures. The live page and the report both use it.
"use strict";

const NARROW_PLOT_PX = 480;

const darkScreen = matchMedia("screen and (prefers-color-scheme: dark)");
const drawnSpecs = new WeakMap(); // each plot's spec, with its colours for white paper
let isPrinting = false;

// Draw or redraw a figure in the element `plot`, adapted to a small, touch or dark screen.
function draw(plot, spec) {
  drawnSpecs.set(plot, spec);
  const isDark = darkScreen.matches && !isPrinting;
  // plotly writes into the spec that it is given, so it gets a copy.
  const { data, layout } = isDark ? withDarkColours(spec) : structuredClone(spec);
  layout.uirevision ??= "kept"; // the reader's zoom outlasts a change of colours
  const config = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]],
  };
  if (matchMedia("(pointer: coarse)").matches) {
    // On a touch screen, dragging over a figure must scroll the page and not zoom the figure.
    layout.dragmode = false;
    config.displayModeBar = false;
  }
  if (plot.clientWidth < NARROW_PLOT_PX && layout.xaxis) {
    // There is room for only a few ticks: the powers of ten, or else three.
    const decades = layout.xaxis.tickvals?.filter((value) => Math.log10(value) % 1 === 0);
    const ticks = decades?.length > 1 ? { tickvals: decades } : { nticks: 3 };
    layout.xaxis = { ...layout.xaxis, ...ticks, tickangle: 0 };
    layout.font = { ...layout.font, size: 10 };
  } else if (layout.xaxis) {
    // plotly draws a figure a second time if its labels need wider margins. These hold most labels.
    const bottom = layout.xaxis.type === "date" ? 68 : 52; // a date takes two lines
    layout.margin = { ...layout.margin, l: 96, r: 20, b: bottom };
  }
  const lines = data.map((trace) => (hasDots(trace) ? { ...trace, mode: "lines" } : trace));
  return Plotly.react(plot, [...lines, ...data.filter(hasDots).map(dotsOf)], layout, config);
}

// A line has a dot for each value between two gaps, and a marker of size 0 for every other value.
// plotly would draw those too, which takes seconds, so the dots are drawn as a trace of their own.
function hasDots(trace) {
  return trace.mode === "lines+markers" && Array.isArray(trace.marker?.size);
}

function dotsOf(trace) {
  const { x, x0 = 0, dx = 1, marker } = trace;
  function position(row) {
    if (x) return x[row];
    if (typeof x0 === "number") return x0 + row * dx;
    return new Date(Date.parse(`${x0}Z`) + row * dx).toISOString().slice(0, -1);
  }
  const rows = [...marker.size.keys()].filter((row) => marker.size[row] > 0);
  return {
    ...trace,
    mode: "markers",
    x: rows.map(position),
    y: rows.map((row) => trace.y[row]),
    marker: { ...marker, size: rows.map((row) => marker.size[row]) },
    showlegend: false,
    hoverinfo: "skip",
  };
}

// Return a copy of a spec in which each colour for white paper is replaced by one for a dark page.
function withDarkColours(spec) {
  const style = getComputedStyle(document.documentElement);
  const [card, text] = ["--card", "--text"].map((name) => rgba(style.getPropertyValue(name)));
  const mix = (from, to, share) => from.slice(0, 3).map((one, i) => one + share * (to[i] - one));

  function darkColour(colour, key) {
    const light = rgba(colour);
    const [lowest, , highest] = light.slice(0, 3).sort((a, b) => a - b);
    let dark = mix(light, text, 0.22); // a line or a mark keeps its hue, and is a little lighter
    if (highest - lowest < 24) {
      // Greys are reversed: white becomes the card's colour, and near black the text's.
      dark = mix(card, text, Math.min((255 - lowest) / 221, 1));
    } else if (key.endsWith("bgcolor")) {
      dark = mix(card, light, 0.3); // light text must be legible on it
    }
    return `rgba(${dark.map(Math.round).join(", ")}, ${light[3]})`;
  }

  function copy(value, key) {
    if (Array.isArray(value)) return value.map((one) => copy(one, key));
    if (value && typeof value === "object") {
      return Object.fromEntries(Object.entries(value).map(([name, one]) => [name, copy(one, name)]));
    }
    if (typeof value !== "string" || !/color|shadow/.test(key)) return value;
    return value.replace(/#[0-9a-f]+|rgba?\(.*?\)|^white$|^black$/gi, (one) => darkColour(one, key));
  }
  return copy(spec, "");
}

// Return a CSS colour's red, green and blue from 0 to 255, and its opacity from 0 to 1.
function rgba(colour) {
  rgba.reader ??= document.createElement("canvas").getContext("2d");
  rgba.reader.fillStyle = colour; // it reads back as #rrggbb, or as rgba(...) if translucent
  const plain = rgba.reader.fillStyle;
  if (!plain.startsWith("#")) return plain.match(/[\d.]+/g).map(Number);
  return [...plain.match(/\w\w/g).map((pair) => parseInt(pair, 16)), 1];
}

function redrawAll() {
  for (const plot of document.querySelectorAll(".plot")) {
    if (drawnSpecs.has(plot)) draw(plot, drawnSpecs.get(plot));
  }
}

darkScreen.addEventListener("change", redrawAll);
for (const event of ["beforeprint", "afterprint"]) {
  addEventListener(event, () => {
    isPrinting = event === "beforeprint";
    if (darkScreen.matches) redrawAll();
  });
}

// Return a plot's figure on white and with its heading. It is zoomed as on the screen, and lacks
// the traces that the reader has hidden.
function figureToSave(plot) {
  const { data, layout } = structuredClone(drawnSpecs.get(plot));
  Object.assign(layout, layout.meta.saved);
  for (const [name, axis] of Object.entries(plot.layout)) {
    if (/^[xy]axis/.test(name) && layout[name] && !axis.autorange) layout[name].range = axis.range;
  }
  return { data: data.filter((_, i) => plot.data[i].visible !== "legendonly"), layout };
}

// The PNG and SVG buttons of all figures.
document.addEventListener("click", ({ target }) => {
  if (target.dataset?.save) {
    const figure = figureToSave(target.closest(".item").querySelector(".plot"));
    const { save: format, name: filename } = target.dataset;
    const { width, height } = figure.layout;
    Plotly.downloadImage(figure, { format, filename, width, height, scale: format === "png" ? 3 : 1 });
  }
});
