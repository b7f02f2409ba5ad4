// One tile for each detector, in the order of the configuration, so that a bad crate shows.

import { condition, driftText, SIGNS } from "./condition.js";
import { h } from "./dom.js";

export function tileMap() {
  const element = h("section.map", { "aria-hidden": "true" });
  let [names, rows] = ["", []];

  element.addEventListener("pointerover", ({ target }) => {
    const row = rows[target.dataset.index];
    if (row) target.title = `${row.name}: ${condition(row)}, drift ${driftText(row.line)}`;
  });

  function update(latest, matches) {
    rows = latest;
    element.hidden = !rows.length;
    if (names !== (names = rows.map((row) => row.name).join())) {
      const tile = (row, index) =>
        h("a", { href: `#/detector/${row.name}`, tabindex: -1, "data-index": index });
      element.replaceChildren(...rows.map(tile));
      element.classList.toggle("dense", rows.length > 300);
    }
    rows.forEach((row, index) => {
      const [tile, kind] = [element.children[index], condition(row)];
      const classes = matches(row) ? kind : `${kind} faded`;
      if (tile.className !== classes) {
        tile.className = classes;
        tile.textContent = kind === "ok" ? "" : SIGNS[kind];
      }
    });
  }

  return { element, update };
}
