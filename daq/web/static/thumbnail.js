// A card's small spectrum and drift. They need no plotting library.

import { get, refresher } from "./api.js";
import { isFresh, spectrumTime } from "./condition.js";
import { h } from "./dom.js";
import { duration, significant } from "./format.js";

const [WIDTH, HEIGHT] = [320, 100];
const SPAN_S = 3600;

const point = (x, y) => `${(WIDTH * x).toFixed(1)} ${(HEIGHT * (1 - y)).toFixed(1)}`;

function spectrumPath({ counts }) {
  const width = Math.ceil(counts.length / WIDTH);
  const sums = new Array(Math.ceil(counts.length / width)).fill(0);
  counts.forEach((count, channel) => (sums[Math.floor(channel / width)] += count));
  const top = 1.02 * Math.log1p(Math.max(...sums, 10));
  const outline = sums.map((sum, index) =>
    point((index + 0.5) / sums.length, Math.log1p(sum) / top),
  );
  return `M${[point(0, -0.02), ...outline, point(1, -0.02)].join("L")}`;
}

function driftPaths({ lines, until, gaps }) {
  const [name, line] = Object.entries(lines)[0] ?? [];
  if (!(line?.time.length > 1)) return null;
  const spanS = until - line.time[0];
  const reach = 1.15 * Math.max(line.alarm_percent, ...line.drift_percent.map(Math.abs));
  const y = (percent) => 0.5 + percent / reach / 2;
  const levels = (percent) =>
    [-percent, percent].map((at) => `M${point(0, y(at))}H${WIDTH}`).join("");
  const joined = (index) =>
    index && !gaps.some((gap) => gap.start < line.time[index] && gap.end > line.time[index - 1]);
  const step = (time, index) =>
    `${joined(index) ? "L" : "M"}${point(1 - (until - time) / spanS, y(line.drift_percent[index]))}`;
  const limits = [line.warn_percent, line.alarm_percent]
    .map((limit) => `±${significant(limit, 2)}`)
    .join(" and ");
  return {
    caption: `${name} over ${duration(spanS)}; limits ${limits} %`,
    paths: {
      axis: levels(0),
      "warn-limit": levels(line.warn_percent),
      "alarm-limit": levels(line.alarm_percent),
      trend: line.time.map(step).join(""),
    },
  };
}

function picture(row, kind, paths) {
  const attributes = {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: "none",
    "aria-hidden": "true",
  };
  const drawn = Object.entries(paths).map(([name, d]) => h(`path.${name}`, { d }));
  return h(`svg.thumbnail${kind}${isFresh({ ...row, time: spectrumTime(row) }) ? "" : ".old"}`, attributes, drawn);
}

function watch(name) {
  const entry = {};
  const loader = (key, load, restS) =>
    refresher(
      async () => (entry[key] = await load()),
      (problem) => problem && delete entry[key],
      restS,
    );
  const history = () =>
    get(`detectors/${name}/history`, { line: entry.line, span_s: SPAN_S, points: 150 });
  entry.spectra = loader(
    "counts",
    async () => spectrumPath(await get(`detectors/${name}/spectrum`)),
    1.5,
  );
  entry.drifts = loader("drift", async () => driftPaths(await history()), 4);
  return entry;
}

/** Returns a function that gives a row's pictures, and fetches the next. */
export function thumbnails() {
  const known = new Map();
  return (row) => {
    if (!known.has(row.name)) known.set(row.name, watch(row.name));
    const entry = known.get(row.name);
    entry.line = row.line?.name;
    if (spectrumTime(row)) entry.spectra.follow(spectrumTime(row));
    if (row.line) entry.drifts.follow(row.time);
    return {
      spectrum: picture(row, "", { counts: entry.counts }),
      drift:
        entry.drift &&
        h("div", picture(row, ".drift", entry.drift.paths), h("span.quiet", entry.drift.caption)),
    };
  };
}
