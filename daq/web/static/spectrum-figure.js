// The spectrum as a plot: its counts, fits and labels, another spectrum, and a marked region.

import { fixed, measured } from "./format.js";
import { axis, curve } from "./plot.js";
import { colour } from "./theme.js";

const LABEL_PX = 15;

const highest = (values) => values.reduce((most, value) => Math.max(most, value), 1);

/** The strongest peaks are labelled first, and no label covers another. */
function labels(peaks, counts, scale, log, widthPx) {
  const [low, high] = scale.range();
  const placed = [];
  for (const peak of [...peaks].sort((a, b) => b.significance - a.significance)) {
    const x = scale.x(peak.position);
    const crowded = placed.some(
      (other) => (Math.abs(other.x - x) / (high - low)) * widthPx < LABEL_PX,
    );
    if (x < low || x > high || crowded) continue;
    const top = highest(
      counts.slice(
        Math.max(Math.floor(peak.position - peak.fwhm / 4), 0),
        peak.position + peak.fwhm / 4 + 2,
      ),
    );
    const text = fixed(x, peak.fwhm < 0.01 * peak.position ? 1 : 0) + (peak.reliable ? "" : "?");
    placed.push({
      x,
      y: log ? Math.log10(top) : top,
      text,
      textangle: -90,
      yanchor: "bottom",
      yshift: 3,
      showarrow: false,
      font: { size: 11 },
    });
  }
  return placed;
}

const regionShape = ({ first, last }, scale) => ({
  type: "rect",
  yref: "paper",
  ...{ x0: scale.x(first - 0.5), x1: scale.x(last + 0.5), y0: 0, y1: 1 },
  fillcolor: `${colour("markov")}28`,
  line: { width: 0 },
});

/** `view` has log, fits, markov, yRange, marking, and a revision that undoes the user's drag. */
export function spectrumFigure(data, scale, view, widthPx) {
  const x = data.counts.map((_, channel) => scale.x(channel));
  const [counts, log, { yRange }] = [data.net ?? data.counts, view.log && !data.net, view];
  const laid = !data.net && data.other?.counts;
  const [first, last] = scale.zoom ?? [0, x.length];
  const visible = (values) => values.slice(Math.max(Math.floor(first), 0), Math.ceil(last) + 1);
  const top = Math.max(highest(visible(counts)), highest(visible(laid || [])));
  const least = visible(counts).reduce((low, count) => Math.min(low, count), top);
  const [floor, ceiling] = [Math.log10(Math.max(0.6 * least, 0.6)), Math.log10(top)];
  const fitted = log
    ? [floor, ceiling + 0.17 * Math.max(ceiling - floor, 0.5)]
    : [Math.min(1.1 * least, 0), 1.18 * top];

  const steps = (values, tint, more) =>
    curve(x, log ? values.map((count) => count || 0.01) : values, tint, {
      line: { shape: "hvh", width: 1 },
      ...more,
    });
  const traces = [
    steps(counts, "data", {
      name: "counts",
      customdata: data.net?.map((count, index) => measured(count, data.net_err[index])) ?? counts,
      hoverinfo: "all",
      hovertemplate: `%{x:.1f}${scale.inKev() ? " keV, channel %{pointNumber}" : ""}: %{customdata}<extra></extra>`,
    }),
  ];
  if (laid) traces.push(steps(laid, "offline", { name: "compared", showlegend: true }));
  if (data.net) {
    const edge = (sign) => data.net.map((count, index) => count + sign * data.net_err[index]);
    const band = { line: { shape: "hvh", width: 0 }, fillcolor: `${colour("data")}38` };
    traces.push(
      steps(edge(-1), "data", band),
      steps(edge(1), "data", { ...band, fill: "tonexty", name: "± 1 σ", showlegend: true }),
    );
  }
  if (view.fits && !data.net) {
    const along = (pick) => (data.fits ?? []).flatMap((fit) => [...pick(fit), null]);
    const at = along((fit) => fit.model.map((_, index) => x[fit.first + index]));
    traces.push(
      curve(
        at,
        along((fit) => fit.model),
        "fit",
        { name: "fit", showlegend: true, line: { shape: "spline", width: 1.6 } },
      ),
      curve(
        at,
        along((fit) => fit.background),
        "quiet",
        { name: "background", showlegend: true, line: { dash: "dot" } },
      ),
    );
  }
  const markov = view.markov && data.log_invariant;
  const layout = {
    uirevision: "kept",
    hovermode: "x",
    showlegend: true,
    xaxis: axis(scale.title(), {
      range: scale.range(),
      uirevision: `${scale.range()} ${view.revision}`,
      exponentformat: "none",
      anchor: markov ? "y2" : "y",
    }),
    yaxis: axis(data.net ? "Net counts per channel" : "Counts per channel", {
      type: log ? "log" : "linear",
      exponentformat: log ? "power" : "SI",
      range: yRange ?? fitted,
      uirevision: `${yRange ?? fitted} ${view.revision}`,
      fixedrange: view.marking,
      zeroline: Boolean(data.net),
      dtick: log && !yRange && ceiling - floor > 2 ? 1 : undefined,
      domain: [markov ? 0.3 : 0, 1],
    }),
    annotations: view.fits ? labels(data.peaks ?? [], counts, scale, log, widthPx) : [],
    shapes: data.region ? [regionShape(data.region, scale)] : [],
  };
  if (view.marking) layout.dragmode = "zoom";
  if (markov) {
    traces.push(
      curve(visible(x), visible(markov), "markov", {
        name: "Markov ln u",
        showlegend: true,
        yaxis: "y2",
      }),
    );
    layout.yaxis2 = axis("ln u", { domain: [0, 0.26], fixedrange: true, exponentformat: "none" });
  }
  return { traces, layout };
}
