// Draws and saves figures. The live page and the report both use it.
"use strict";

const NARROW_PLOT_PX = 480;

// Draw or redraw a figure in the element `plot`, adapted to a small or touch screen.
function draw(plot, spec) {
  const layout = { ...spec.layout };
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
  }
  return Plotly.react(plot, spec.data, layout, config);
}

// The PNG and SVG buttons of all figures.
document.addEventListener("click", ({ target }) => {
  if (target.dataset?.save) {
    const plot = target.closest(".item").querySelector(".plot");
    const { save: format, name: filename } = target.dataset;
    const size = { width: plot.clientWidth, height: plot.layout.height };
    Plotly.downloadImage(plot, { format, filename, ...size, scale: format === "png" ? 3 : 1 });
  }
});
