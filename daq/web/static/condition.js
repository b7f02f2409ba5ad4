// How a detector is doing, in a sign and a word as well as a colour.

import { h } from "./dom.js";
import { measured, NONE, significant } from "./format.js";
import { live } from "./live.js";

/** Worst first. */
export const SIGNS = {
  blind: "⊗",
  alarm: "✕",
  offline: "⊘",
  warning: "▲",
  stale: "?",
  paused: "‖",
  held: "◇",
  starting: "…",
  learning: "…",
  ok: "✓",
};
export const SEVERITIES = ["ok", "warning", "alarm"];
const ORDER = Object.keys(SIGNS);

export const isFresh = (row) =>
  row.state === "acquiring" && live.now - row.time < 3 * row.interval_s + 5;

/** When the row's spectrum last changed. Before the analysis is ready, no result tells. */
export const spectrumTime = (row) =>
  live.preparing && row.state === "acquiring" ? Math.floor(live.now) : row.time;

export function condition(row) {
  if (row.state === "offline") return row.reason === "connecting" ? "starting" : "offline";
  const severity = Math.max(0, ...row.alarms.map((alarm) => alarm.severity));
  if (row.condition === "blind") return "blind";
  if (severity) return SEVERITIES[severity];
  if (row.state === "paused") return "paused";
  if (!isFresh(row)) return row.time ? "stale" : "starting";
  return row.held ? "held" : row.condition === "watching" ? "ok" : "learning";
}

/** Smaller is worse. Drift counts in coarse steps, so that noise does not shuffle the rows. */
export function rank(row) {
  const {
    drift_percent: drift = 0,
    drift_percent_err: error = 0,
    alarm_percent: limit = 1,
  } = row.line ?? {};
  const steps = Math.min(Math.floor((4 * Math.max(Math.abs(drift) - 2 * error, 0)) / limit), 400);
  const unseen = row.alarms.some((alarm) => !alarm.acknowledged);
  return 1000 * ORDER.indexOf(condition(row)) - 500 * unseen - steps;
}

export const badge = (kind, word = kind) =>
  h(`span.badge.${kind}`, h("span", { "aria-hidden": "true" }, SIGNS[kind]), word);

/** A value that is struck through once it is no longer current. */
export const reading = (fresh, ...content) =>
  fresh
    ? h("span.reading", content)
    : h("span.reading.old", { title: "The last known value" }, content);

export const driftText = (line) =>
  line ? `${measured(line.drift_percent, line.drift_percent_err, true)}\u00a0%` : NONE;

/** The drift and its error, on a scale that marks the warning and alarm limits. */
export function gauge(line, fresh) {
  if (!line) return null;
  const {
    drift_percent: drift,
    drift_percent_err: error,
    warn_percent: warn,
    alarm_percent: alarm,
  } = line;
  const x = (percent) => (60 + Math.max(-56, Math.min(56, (40 * percent) / alarm))).toFixed(1);
  const ticks = (limit, half) =>
    [-limit, limit].map((at) => `M${x(at)} ${8 - half}v${2 * half}`).join("");
  const label = `warning at ±${significant(warn, 2)} %, alarm at ±${significant(alarm, 2)} %`;
  const beyond = Math.abs(drift) > 1.4 * alarm;
  const mark = beyond ? `m0 0l${-8 * Math.sign(drift)} -5v10z` : "m-4 0l4 -4l4 4l-4 4z";
  return h(
    fresh ? "span.gauge" : "span.gauge.old",
    { title: label },
    h(
      "svg",
      { viewBox: "0 0 120 16", role: "img", "aria-label": label },
      h("path.axis", { d: "M2 8H118M60 5v6" }),
      h("path.warn-limit", { d: ticks(warn, 4) }),
      h("path.alarm-limit", { d: ticks(alarm, 7) }),
      h("path.mark", { d: `M${x(drift - error)} 8H${x(drift + error)}M${x(drift)} 8${mark}` }),
    ),
  );
}
