// A card's small spectrum, on a logarithmic scale. It needs no plotting library.

import { get, refresher } from "./api.js";
import { isFresh } from "./condition.js";
import { h } from "./dom.js";

const [WIDTH, HEIGHT] = [320, 90];

function outline(counts) {
  const width = Math.ceil(counts.length / WIDTH);
  const sums = new Array(Math.ceil(counts.length / width)).fill(0);
  counts.forEach((count, channel) => (sums[Math.floor(channel / width)] += count));
  const top = Math.log1p(Math.max(...sums, 10));
  const point = (sum, index) =>
    `${(((index + 0.5) * WIDTH) / sums.length).toFixed(1)} ${(HEIGHT - ((HEIGHT - 2) * Math.log1p(sum)) / top).toFixed(1)}`;
  return `M0 ${HEIGHT + 2}L${sums.map(point).join("L")}L${WIDTH} ${HEIGHT + 2}`;
}

/** Returns a function that gives a row's picture, and fetches the next. */
export function thumbnails() {
  const known = new Map();
  return (row) => {
    if (!known.has(row.name)) {
      const entry = { path: "" };
      const load = async () => (entry.path = outline((await get(`detectors/${row.name}/spectrum`)).counts));
      entry.refresh = refresher(load, (problem) => problem && (entry.path = ""), 2);
      known.set(row.name, entry);
    }
    const entry = known.get(row.name);
    if (row.time) entry.refresh.follow(row.time);
    const attributes = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" };
    return h(isFresh(row) ? "svg.thumbnail" : "svg.thumbnail.old", attributes, h("path", { d: entry.path }));
  };
}
