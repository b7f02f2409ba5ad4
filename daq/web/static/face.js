// A map's responses as a heat map, cell by cell as they come.

import { axis, plain } from "./plot.js";
import { percentPerChannel } from "./profile.js";
import { colour } from "./theme.js";

const MOST_LABELLED = 100;

const distinct = (values) => [...new Set(values)].sort((a, b) => a - b);

export function faceFigure({ progress, positions }) {
  const [xs, ys] = [0, 1].map((index) => distinct(positions.map((place) => place[index])));
  const fitted = progress.points.filter((point) => point.position != null);
  const final = fitted.filter((point) => point.response_percent != null);
  const perChannel = percentPerChannel(fitted);
  const [z, text] = [null, ""].map((empty) => ys.map(() => xs.map(() => empty)));
  const shown = progress.state === "done" ? final : fitted;
  for (const point of shown) {
    const [column, row] = [xs.indexOf(point.coordinate[0]), ys.indexOf(point.coordinate[1])];
    if (column < 0 || row < 0) continue;
    z[row][column] = point.response_percent ?? perChannel * point.position;
    text[row][column] = z[row][column].toFixed(1) + (point.response_percent == null ? "?" : "");
  }
  const reached = new Set(shown.map((point) => String(point.coordinate)));
  const waiting = positions.filter((place) => !reached.has(String(place)));
  const title = (letter) => plain(`${letter} (${progress.unit})`);
  return {
    traces: [
      {
        type: "heatmap",
        ...{ x: xs, y: ys, z, text },
        texttemplate: positions.length <= MOST_LABELLED ? "%{text}" : "",
        colorscale: "Viridis",
        hoverongaps: false,
        hovertemplate: "(%{x}, %{y}): %{text} %<extra></extra>",
        colorbar: {
          thickness: 10,
          outlinewidth: 0,
          title: { text: "Response (%)", side: "right" },
        },
      },
      {
        x: waiting.map((place) => place[0]),
        y: waiting.map((place) => place[1]),
        mode: "markers",
        marker: { symbol: progress.state === "done" ? "x" : "circle-open", color: colour("quiet") },
        hoverinfo: "skip",
      },
    ],
    layout: {
      uirevision: progress.run + progress.sample,
      showlegend: false,
      xaxis: axis(title("x"), { showgrid: false, constrain: "domain" }),
      yaxis: axis(title("y"), { showgrid: false, constrain: "domain", scaleanchor: "x" }),
    },
  };
}
