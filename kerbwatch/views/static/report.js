// Draws the report's figures, whose specs are in the file in the same order as their elements.
"use strict";

const specs = JSON.parse(document.getElementById("specs").textContent);
const specOf = new Map([...document.querySelectorAll(".plot")].map((plot, i) => [plot, specs[i]]));

async function drawAll() {
  // All heights are set first, so that the text does not move while the figures are drawn.
  for (const [plot, spec] of specOf) plot.style.height = `${spec.layout.height}px`;
  for (const [plot, spec] of specOf) {
    if (plot.closest("details:not([open])")) continue;
    await draw(plot, spec);
    // A pause after each figure lets the browser paint and scroll.
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "all";
}

// A folded figure is drawn only when it is opened, since there may be dozens.
function drawInside(folded) {
  if (!folded.open) return;
  for (const plot of folded.querySelectorAll(".plot")) draw(plot, specOf.get(plot));
}

for (const folded of document.querySelectorAll("details")) {
  folded.addEventListener("toggle", () => drawInside(folded));
}
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) {
    folded.open = true;
    drawInside(folded);
  }
});
drawAll();
