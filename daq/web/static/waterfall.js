// Spectra over time, newest on top. A time without data stays blank.

import { local } from "./format.js";
import { axis } from "./plot.js";

const TIME_TICKS = [
  { dtickrange: [null, 59999], value: "%H:%M:%S" },
  { dtickrange: [60000, 86399999], value: "%H:%M<br>%b %-d" },
  { dtickrange: [86400000, 2400000000], value: "%b %-d" },
  { dtickrange: [2400000000, null], value: "%b %Y" },
];

export function waterfallFigure({ first, width, rows }, scale) {
  const columns = rows[0]?.rate_cps.length ?? 0;
  const x = Array.from({ length: columns + 1 }, (_, column) =>
    scale.x(first + column * width - 0.5),
  );
  const [edges, z] = [rows.slice(0, 1).map((row) => row.start), []];
  const least = rows
    .flatMap((row) => row.rate_cps)
    .reduce((low, rate) => (rate > 0 ? Math.min(low, rate) : low), Infinity);
  const floor = Number.isFinite(least) ? least / 2 : 1;
  for (const row of rows) {
    if (row.start - edges.at(-1) > (row.end - row.start) / 2) {
      edges.push(row.start);
      z.push(new Array(columns).fill(null));
    }
    edges.push(row.end);
    z.push(row.rate_cps.map((rate) => Math.log10(rate || floor)));
  }
  const heatmap = {
    type: "heatmap",
    ...{ x, y: edges.map(local), z },
    colorscale: "Viridis",
    hoverongaps: false,
    hovertemplate:
      "%{y|%Y-%m-%d %H:%M:%S}, %{x:.1f}<br>10<sup>%{z:.2f}</sup> cps a channel<extra></extra>",
    colorbar: {
      thickness: 10,
      outlinewidth: 0,
      xpad: 4,
      ypad: 0,
      title: { text: "log₁₀ cps per channel", side: "right" },
    },
  };
  const still = { fixedrange: true, showgrid: false };
  const layout = {
    margin: { l: 70, r: 12, t: 26, b: 44 },
    xaxis: axis(scale.title(), { ...still, range: scale.range(), exponentformat: "none" }),
    yaxis: axis("", {
      ...still,
      type: "date",
      tickformatstops: TIME_TICKS,
      visible: rows.length > 0,
    }),
    annotations: rows.length
      ? []
      : [
          {
            text: "Nothing is stored for this period.",
            xref: "paper",
            yref: "paper",
            showarrow: false,
          },
        ],
  };
  return { traces: rows.length ? [heatmap] : [], layout };
}
