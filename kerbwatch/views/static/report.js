// Draws the report's figures, whose specs are in the file in the same order as their elements.
"use strict";

async function drawAll() {
  const specs = JSON.parse(document.getElementById("specs").textContent);
  const plots = document.querySelectorAll(".plot");
  // All heights are set first, so that the text does not move while the figures are drawn.
  for (const [index, plot] of plots.entries()) {
    plot.style.height = `${specs[index].layout.height}px`;
  }
  for (const [index, plot] of plots.entries()) {
    await draw(plot, specs[index]);
    // A pause after each figure lets the browser paint and scroll.
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "all";
}

addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
});
drawAll();
