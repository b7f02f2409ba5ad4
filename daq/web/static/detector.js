// One detector: its state and commands, its lines, its spectrum and its past.

import { alarmList, holdMenu, raisedAlarms, rebaseButton } from "./alarms.js";
import { command, get, refresher } from "./api.js";
import { badge, condition, driftText, gauge, isFresh, reading } from "./condition.js";
import { h, show, table } from "./dom.js";
import { clock, duration, fixed, measured, NONE, posix, significant } from "./format.js";
import { live } from "./live.js";
import { pastPanel } from "./past.js";
import { spectrumPanel } from "./spectrum.js";

export function detectorPage(name) {
  const [top, lines, problem] = [h("div"), h("div"), h("p.problem")];
  const spectrum = spectrumPanel(name, () => past.rescale());
  const past = pastPanel(name, spectrum.scale);
  let detail = null;

  async function load() {
    detail = await get(`detectors/${name}`);
    update();
  }
  const refresh = refresher(load, (text) => show(problem, text));

  function update() {
    const row = live.detectors.get(name);
    if (!row) return;
    refresh.follow(`${row.time} ${row.state} ${row.line?.name}`);
    const alarms = raisedAlarms().filter((alarm) => alarm.detector === name);
    show(top, heading(row, detail), alarmList(alarms, 5));
    if (!detail) return;
    show(lines, lineTable(row, detail));
    spectrum.update(row, detail);
    past.update(row, detail);
  }

  const element = h(
    "div",
    top,
    problem,
    h("div.columns", h("div", spectrum.element, lines), past.element),
  );
  return { element, update, close: () => [spectrum, past].forEach((panel) => panel.close()) };
}

function heading(row, detail) {
  const button = (verb, label, done) =>
    h(
      "button.command",
      { onclick: () => command(verb, { detector: row.name }, done), "data-key": verb },
      label,
    );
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
      row.time &&
        h("div", h("dt", "Last result"), h("dd.reading", `${duration(live.now - row.time)} ago`)),
      row.count &&
        h("div", h("dt", "Counting to a preset"), h("dd", `${duration(row.count.live_s)} live`)),
    ),
    h(
      "div.bar",
      row.state === "paused"
        ? button("resume", "Resume")
        : button("pause", "Pause", "Paused: counts are left out until you resume."),
      button("clear", "Clear window", "The window starts afresh. Stored counts are kept."),
      row.held ? button("release", "Release alarms") : holdMenu(row.name),
      rebaseButton(row.name),
    ),
  );
}

function lineTable(row, { followed, lines, zero_channel: zero }) {
  function cells(name) {
    const line = Object.hasOwn(lines, name) && lines[name];
    if (!line) return [name, h("span.quiet", "no reading yet"), null, NONE, NONE, NONE];
    const fresh = isFresh(row) && line.current;
    const value = (text) => reading(fresh, text);
    return [
      name,
      value(driftText(line)),
      gauge(line, fresh),
      value(measured(line.position, line.position_err)),
      value(significant((100 * line.fwhm) / (line.position - zero))),
      clock(posix(line.time)),
    ];
  }
  const heads = ["Line", "Drift#", "Against limits", "Position (ch)#", "FWHM (%)#", "Measured#"];
  return h(
    "section",
    h("h2", "Followed lines"),
    followed.length
      ? table(heads, followed.map(cells))
      : h("p.empty", "None yet: the strongest clean peaks will be adopted."),
  );
}
