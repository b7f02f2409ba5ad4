// A sample's response along the scan, point by point.

import { sentence } from "./format.js";
import { axis, plain } from "./plot.js";
import { colour } from "./theme.js";

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/** Until the next reference visit, a point is placed by its uncorrected position. */
export function percentPerChannel(fitted) {
  const final = fitted.filter((point) => point.response_percent != null);
  return final.length
    ? mean(final.map((point) => point.response_percent / point.position))
    : 100 / mean(fitted.map((point) => point.position));
}

function markers(name, points, symbol, tint) {
  return {
    name,
    x: points.map((point) => point.coordinate),
    y: points.map((point) => point.y),
    error_y: { array: points.map((point) => point.error), thickness: 1.2, width: 7 },
    mode: "markers",
    marker: { symbol, size: 7, color: colour(tint) },
    hovertemplate: "%{x}: %{y:.2f} ± %{error_y.array:.2f} %<extra></extra>",
  };
}

export function profileFigure({ progress, positions, limits }) {
  const fitted = progress.points.filter((point) => point.position != null);
  const final = fitted
    .filter((point) => point.response_percent != null)
    .map((point) => ({ ...point, y: point.response_percent, error: point.response_percent_err }));
  const perChannel = percentPerChannel(fitted);
  const early = fitted
    .filter((point) => point.response_percent == null)
    .map((point) => ({
      ...point,
      y: perChannel * point.position,
      error: perChannel * point.position_err,
    }));

  const inRange = final.filter((point) => point.in_range).map((point) => point.y);
  const middle = inRange.length ? (Math.min(...inRange) + Math.max(...inRange)) / 2 : 100;
  const width = limits.peak_to_peak_percent;
  const band = width && {
    type: "rect",
    xref: "paper",
    ...{ x0: 0, x1: 1, y0: middle - width / 2, y1: middle + width / 2 },
    layer: "below",
    fillcolor: `${colour("ok")}14`,
    line: { color: colour("ok"), width: 1, dash: "dash" },
    label: {
      text: `limit: ${width} % peak to peak`,
      textposition: "top left",
      font: { size: 11, color: colour("ok") },
    },
  };
  const heights = [...final, ...early].flatMap(({ y, error }) => [y - error, y + error]);
  heights.push(middle - (width ?? 1) / 2, middle + (width ?? 1) / 2);
  const padded = (values, share) => {
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return [low - share * (high - low), high + share * (high - low)];
  };
  const quantity = sentence(progress.quantity);
  return {
    traces: [
      markers(
        "response",
        final.filter((point) => point.in_range),
        "circle",
        "data",
      ),
      markers(
        "outside the range",
        final.filter((point) => !point.in_range),
        "square-open",
        "quiet",
      ),
      markers(
        "provisional",
        early.filter((point) => progress.state !== "done" || !point.problem),
        "circle-open",
        "data",
      ),
    ].filter((trace) => trace.x.length),
    layout: {
      uirevision: progress.run + progress.sample,
      showlegend: early.length + final.length > inRange.length,
      xaxis: axis(plain(`${quantity} (${progress.unit})`), { range: padded(positions, 0.06) }),
      yaxis: axis("Response (%)", { range: padded(heights, 0.12) }),
      shapes: band ? [band] : [],
    },
  };
}
