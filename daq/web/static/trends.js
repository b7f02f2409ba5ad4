// Position, width, rate and temperature over one time axis, with errors, limits and gaps.

import { local } from "./format.js";
import { axis, curve, plain } from "./plot.js";
import { colour } from "./theme.js";

/** Runs of points, as index lists. A line is never drawn across a gap that it could resolve. */
function runs(times, values, gaps) {
  const all = [];
  let previous = null;
  times.forEach((time, index) => {
    if (values[index] == null) return;
    const spans = (gap) =>
      Math.min(gap.end, time) - Math.max(gap.start, previous) > (time - previous) / 3;
    if (previous === null || gaps.some(spans)) all.push([]);
    all.at(-1).push(index);
    previous = time;
  });
  return all;
}

function series({ times, values, errors, title, tint }, yaxis, gaps) {
  const parts = runs(times, values, gaps);
  const along = (pick) => parts.flatMap((part) => [...pick(part), null]);
  const stamps = times.map(local);
  const traces = [];
  if (errors) {
    const around = (part) => [...part, ...[...part].reverse()];
    const edge = (part) =>
      around(part).map(
        (index, place) => values[index] + (place < part.length ? 1 : -1) * errors[index],
      );
    const x = along((part) => around(part).map((index) => stamps[index]));
    traces.push(
      curve(x, along(edge), tint, {
        yaxis,
        fill: "toself",
        fillcolor: `${colour(tint)}38`,
        line: { width: 0 },
      }),
    );
  }
  const pick = (column) => along((part) => part.map((index) => column[index]));
  traces.push(
    curve(pick(stamps), pick(values), tint, {
      yaxis,
      customdata: errors && pick(errors),
      hoverinfo: "all",
      hovertemplate: `%{x|%Y-%m-%d %H:%M:%S}<br>${title}: %{y:.6~g}${errors ? " ± %{customdata:.2~g}" : ""}<extra></extra>`,
    }),
  );
  const lone = (column) =>
    parts.filter((part) => part.length === 1).map(([index]) => column[index]);
  const bars = errors && { array: lone(errors), color: colour(tint), thickness: 1, width: 0 };
  return [
    ...traces,
    curve(lone(stamps), lone(values), tint, {
      yaxis,
      mode: "markers",
      marker: { size: 4 },
      error_y: bars,
    }),
  ];
}

function linePanels(line, name, zero, asDrift) {
  const level = (percent) =>
    asDrift ? percent : zero + (line.reference - zero) * (1 + percent / 100);
  const limits = (word, percent, dash) =>
    [-1, 1].map((sign) => ({ y: level(sign * percent), word, dash }));
  const field = asDrift ? "drift_percent" : "position";
  const of = (key) => ({
    times: line.time,
    values: line[key],
    errors: line[`${key}_err`],
    tint: "data",
  });
  return [
    {
      ...of(field),
      title: `${name} ${asDrift ? "drift (%)" : "position (ch)"}`,
      weight: 2,
      levels: [
        { y: level(0) },
        ...limits("warning", line.warn_percent, "dot"),
        ...limits("alarm", line.alarm_percent, "dash"),
      ],
    },
    { ...of("fwhm"), title: `${name} FWHM (ch)`, levels: [{ y: line.reference_fwhm }] },
  ];
}

function levelShape({ y, word, dash }, yref) {
  const tint = colour(word ?? "quiet");
  const label = word && {
    text: word,
    textposition: "start",
    yanchor: "bottom",
    padding: 1,
    font: { size: 10, color: tint },
  };
  return {
    type: "line",
    xref: "paper",
    x0: 0,
    x1: 1,
    yref,
    y0: y,
    y1: y,
    line: { color: tint, width: 1, dash },
    label,
  };
}

function gapShape(gap, { since, until }) {
  const [start, end] = [Math.max(gap.start, since), Math.min(gap.end, until)];
  const text = end - start > (until - since) / 25 ? `gap: ${plain(gap.reason.slice(0, 40))}` : "";
  return {
    type: "rect",
    yref: "paper",
    ...{ x0: local(start), x1: local(end), y0: 0, y1: 1 },
    fillcolor: `${colour("quiet")}30`,
    line: { width: 0.5, color: `${colour("quiet")}60` },
    label: { text, textangle: -90, font: { size: 10, color: colour("quiet") } },
  };
}

function noteShape({ time, text }, index) {
  const words = plain([...text].length > 24 ? `${[...text].slice(0, 23).join("")}…` : text);
  return {
    type: "line",
    yref: "paper",
    ...{ x0: local(time), x1: local(time), y0: 0, y1: 1 },
    line: { width: 1, color: colour("offline"), dash: "dot" },
    label: {
      text: `${index + 1}: ${words}`,
      textposition: "end",
      textangle: -90,
      xanchor: "right",
      yanchor: "top",
      font: { size: 11, color: colour("offline") },
    },
  };
}

/** Wide enough for the data and the levels, so that noise is seen against the limits. */
function range({ values, errors, levels = [] }) {
  const edges = values.flatMap((value, index) =>
    value == null ? [] : [-1, 1].map((sign) => value + sign * (errors?.[index] ?? 0)),
  );
  const all = [...edges, ...levels.map((level) => level.y)];
  if (!all.length) return [0, 1];
  const [low, high] = [Math.min(...all), Math.max(...all)];
  const margin = 0.14 * (high - low) || 0.5;
  return [low - margin, high + margin];
}

export function trendsFigure(history, name, zero, asDrift) {
  const { rates, gaps, lines } = history;
  // A young store fills the plot, rather than its right edge.
  const oldest = Math.min(rates.time[0] - rates.real_s[0], ...gaps.map((gap) => gap.start));
  if (oldest > history.since) history = { ...history, since: oldest };
  const panels = [
    ...(Object.hasOwn(lines, name) ? linePanels(lines[name], name, zero, asDrift) : []),
    {
      times: rates.time,
      values: rates.rate_cps,
      errors: rates.rate_cps_err,
      title: "Count rate (cps)",
      tint: "markov",
    },
  ];
  if (rates.temperature_c.some((value) => value != null)) {
    panels.push({
      times: rates.time,
      values: rates.temperature_c,
      title: "Temperature (°C)",
      tint: "fit",
    });
  }
  const layout = {
    uirevision: "kept",
    showlegend: false,
    annotations: [],
    shapes: [...gaps.map((gap) => gapShape(gap, history)), ...history.notes.map(noteShape)],
  };
  const total = panels.reduce((sum, panel) => sum + (panel.weight ?? 1), 0);
  const traces = [];
  let [top, yaxis] = [1, "y"];
  panels.forEach((panel, index) => {
    const bottom = Math.max(top - (panel.weight ?? 1) / total, 0);
    yaxis = index ? `y${index + 1}` : "y";
    const look = {
      domain: [bottom, top - (index ? 0.055 : 0)],
      range: range(panel),
      fixedrange: true,
      exponentformat: "none",
    };
    layout[yaxis.replace("y", "yaxis")] = axis("", look);
    const above = {
      xref: "paper",
      yref: "paper",
      x: 0,
      y: look.domain[1],
      xanchor: "left",
      yanchor: "bottom",
    };
    layout.annotations.push({ ...above, text: panel.title, showarrow: false, borderpad: 0 });
    layout.shapes.push(...(panel.levels ?? []).map((level) => levelShape(level, yaxis)));
    traces.push(...series(panel, yaxis, gaps));
    top = bottom;
  });
  const period = [history.since, history.until].map(local);
  layout.xaxis = axis("", {
    type: "date",
    range: period,
    uirevision: String(period),
    anchor: yaxis,
    mirror: false,
  });
  return { traces, layout };
}
