// One detector: its state and commands, its lines, its spectrum and its past.

import { alarmList, holdMenu, raisedAlarms, rebaseButton } from "./alarms.js";
import { command, get, refresher, url } from "./api.js";
import { calibrateTask } from "./calibrate.js";
import { badge, condition, driftText, gauge, isFresh, reading } from "./condition.js";
import { h, menu, show, table, toast } from "./dom.js";
import { clock, duration, fixed, measured, NONE, posix, significant } from "./format.js";
import { live } from "./live.js";
import { pastPanel } from "./past.js";
import { spectrumPanel } from "./spectrum.js";
import { countTask, followTask, limitsTask, noteTask, settingsTask, taskPanel } from "./tasks.js";

const REPORTS = [
  ["Last 7 days", 7],
  ["Last 30 days", 30],
  ["Last year", 366],
];
const ORIGINS = {
  lines: "by its lines",
  sources: "by its sources",
  points: "by picked peaks",
  device: "by the analyzer",
};

export function detectorPage(name) {
  const [top, lines, problem, tasks] = [h("div"), h("div"), h("p.problem"), taskPanel()];
  const spectrum = spectrumPanel(name, () => past.rescale(), {
    label: (line) => (tasks.picker() ? "Use" : !line && "Follow"),
    pick(peak, line) {
      if (tasks.picker()) tasks.picker()(peak);
      else if (live.commands) open(followTask, line ? { line } : { peak });
    },
  });
  const past = pastPanel(name, spectrum.scale);
  let detail = null;

  async function load() {
    detail = await get(`detectors/${name}`);
    update();
  }
  const refresh = refresher(load, (text) => show(problem, text));
  const changed = () => [refresh.now(), past.refresh()];

  function counted({ file, ended_by: why }) {
    toast(why === "cancelled" ? "Stopped. The counts so far are saved." : "The count is saved.");
    if (element.isConnected) spectrum.open(file.split("/").at(-1));
  }

  async function open(task, more) {
    await load().catch(() => {});
    if (task === calibrateTask) spectrum.showLive();
    if (detail) tasks.open(task, { name, detail, changed, counted, ...more });
    update();
  }

  function update() {
    const row = live.detectors.get(name);
    if (!row) return;
    refresh.follow(`${row.time} ${row.state} ${row.line?.name}`);
    const alarms = raisedAlarms().filter((alarm) => alarm.detector === name);
    show(top, heading(row, detail), buttons(row, open), progress(row), alarmList(alarms, Infinity));
    if (!detail) return;
    show(lines, lineTable(row, detail, open));
    spectrum.update(row, detail);
    past.update(row, detail);
  }

  const columns = h(
    "div.columns",
    h("div", spectrum.element, lines),
    h("div.beside", tasks.element, past.element),
  );
  const element = h("div", top, problem, columns);
  return { element, update, close: () => [spectrum, past].forEach((panel) => panel.close()) };
}

function heading(row, detail) {
  const device = [detail?.model, detail?.serial_number, row.reason].filter(Boolean).join(" · ");
  const result = detail?.result ?? {};
  const figure = (label, value, text) =>
    value != null && h("div", h("dt", label), h("dd", reading(isFresh(row), text)));
  return h(
    "div.heading",
    h("div", h("div.bar", h("h1", row.name), badge(condition(row))), h("span.quiet", device)),
    h(
      "dl.figures.grows",
      figure("Rate", row.rate_cps, `${significant(row.rate_cps, 4)} cps`),
      figure(
        result.times_estimated ? "Dead time (estimate)" : "Dead time",
        row.dead_percent,
        `${fixed(row.dead_percent, 1)} %`,
      ),
      figure("Temperature", result.temperature_c, `${fixed(result.temperature_c, 1)} °C`),
      figure("High voltage", result.high_voltage_v, `${fixed(result.high_voltage_v)} V`),
      figure(
        "Calibrated",
        result.time,
        ORIGINS[result.calibrated_from] ?? (row.alarms.length ? "not now" : "no"),
      ),
      row.time &&
        h("div", h("dt", "Last result"), h("dd.reading", `${duration(live.now - row.time)} ago`)),
    ),
    detail?.temperature_problem &&
      h("p.remarked", `▲ No temperature from ${detail.temperature_problem}.`),
  );
}

function buttons(row, open) {
  const detector = row.name;
  const verb = (name, label, done, fields = { detector }) =>
    h("button.command", { onclick: () => command(name, fields, done), "data-key": name }, label);
  const task = (label, make) => h("button.command", { onclick: () => open(make) }, label);
  const report = ([label, days]) =>
    h(
      "a",
      { href: url(`detectors/${detector}/report.pdf`, { span_s: days * 86400 }), download: true },
      label,
    );
  return h(
    "div.bar.actions",
    task("Calibrate", calibrateTask),
    task("Count", countTask),
    task("Limits", limitsTask),
    task("Note", noteTask),
    row.state === "paused"
      ? verb("resume", "Resume")
      : verb("pause", "Pause", "Paused: counts are left out until you resume."),
    row.held ? verb("release", "Resume alarms") : holdMenu(detector),
    menu("Quality report", REPORTS.map(report)),
    h(
      "span.command",
      menu(
        "More",
        verb("clear", "Clear the live spectrum", "It starts afresh. Stored counts are kept."),
        rebaseButton(detector, undefined, "Measure drift from now on"),
        task("Settings made here", settingsTask),
        verb("reload", "Reload the configuration file", "Reloaded.", {}),
      ),
    ),
  );
}

function progress({ name, count }) {
  if (!count) return null;
  const units = {
    live_s: "s live",
    real_s: "s real",
    net_counts: `net counts in ${count.preset.line}`,
  };
  const share = (key) => (count[key] ?? 0) / count.preset[key];
  const [key] = Object.keys(units)
    .filter((each) => count.preset[each])
    .sort((a, b) => share(b) - share(a));
  return h(
    "section.bar",
    h("strong", "Counting"),
    h("progress.grows", { value: Math.min(share(key), 1), "aria-label": "Progress of the count" }),
    `${fixed(count[key] ?? 0)} of ${fixed(count.preset[key])} ${units[key]}`,
    h("button.command", { onclick: () => command("cancel", { detector: name }) }, "Stop and save"),
  );
}

function lineTable(row, { followed, lines, result, zero_channel: zero }, open) {
  const named = (line) => [
    h("span.name", line),
    " ",
    h("button.link.command", { onclick: () => open(followTask, { line }) }, "Edit"),
  ];
  function cells(name) {
    const line = Object.hasOwn(lines, name) && lines[name];
    if (!line)
      return [named(name), h("span.quiet", "no reading yet"), null, NONE, NONE, NONE, NONE];
    const fresh = isFresh(row) && line.current;
    const value = (text) => reading(fresh, text);
    const peak = result?.peaks.find(
      (each) => Math.abs(each.position - line.position) < each.fwhm / 2,
    );
    return [
      named(name),
      value(driftText(line)),
      gauge(line, fresh),
      value(measured(line.position, line.position_err)),
      value(significant((100 * line.fwhm) / (line.position - zero))),
      peak && result.live_s
        ? value(measured(peak.area / result.live_s, peak.area_err / result.live_s))
        : NONE,
      clock(posix(line.time)),
    ];
  }
  const heads = [
    "Line",
    "Drift#",
    "Against limits",
    "Position (ch)#",
    "FWHM (%)#",
    "Net (cps)#",
    "Measured#",
  ];
  return h(
    "section.followed",
    h("h2", "Followed lines"),
    followed.length
      ? table(heads, followed.map(cells))
      : h("p.empty", "None yet. Click a peak, or wait for the strongest ones to be chosen."),
  );
}
