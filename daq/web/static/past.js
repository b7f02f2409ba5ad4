// The detector's past: the choice of a period and a line, for the trends and the waterfall.

import { get, refresher, url } from "./api.js";
import { choice, h, menu, show, table, toggle } from "./dom.js";
import { clock } from "./format.js";
import { dateForm } from "./forms.js";
import { live } from "./live.js";
import { plot, xRangeOf } from "./plot.js";
import { trendsFigure } from "./trends.js";
import { waterfallFigure } from "./waterfall.js";

const SPANS = [
  [300, "5 min"],
  [3600, "1 h"],
  [86400, "1 d"],
  [604800, "1 wk"],
  [2592000, "30 d"],
  [31622400, "1 yr"],
];
const POINTS = 500;
const ROWS = 100;

const view = { spanS: null, asDrift: true };

export function pastPanel(name, scale) {
  const [bar, problem, waterfallProblem] = [h("div.bar"), h("p.problem"), h("p.problem")];
  const [dates, notes] = [h("div"), h("div.notes")];
  const path = `detectors/${name}`;
  let [history, rows, detail, chosen, zoom] = [null, null, null, null, null];

  const period = () => (zoom ? { since: zoom[0], until: zoom[1] } : { span_s: view.spanS });
  const line = () => (detail.followed.includes(chosen) ? chosen : detail.followed[0]);

  const trends = plot(
    "trends",
    () => history && trendsFigure(history, line(), detail.zero_channel, view.asDrift),
    (event) => {
      const range = xRangeOf(event);
      // Plotly's times are local and have no zone, and those at midnight have no clock.
      const iso = (text) =>
        new Date(
          text.includes(" ")
            ? text.replace(" ", "T").replace(/T(\d\d)$/, "T$1:00")
            : `${text}T00:00`,
        ).toISOString();
      if (range !== undefined) change(() => (zoom = range && range.map(iso)));
    },
  );
  const waterfall = plot("waterfall", () => rows && scale.channels && waterfallFigure(rows, scale));

  async function loadTrends() {
    history = await get(`${path}/history`, { ...period(), line: line(), points: POINTS });
    // A gap is stored only when it ends.
    const { state, time } = live.detectors.get(name) ?? {};
    const start = time ?? history.rates.time.at(-1) ?? history.since;
    if (state !== "acquiring" && start < history.until)
      history.gaps.push({ start, end: history.until, reason: state ?? "" });
    const note = ({ time, text }, index) => [index + 1, clock(time), h("bdi.remark", text)];
    show(notes, history.notes.length > 0 && table(["Note", "Time", ""], history.notes.map(note)));
    await trends.draw();
  }

  async function loadWaterfall() {
    const [first, last] = scale.zoom?.map((channel) => Math.max(Math.round(channel), 0)) ?? [];
    rows = await get(`${path}/waterfall`, { ...period(), first, last, rows: ROWS });
    await waterfall.draw();
  }

  const freshTrends = refresher(loadTrends, (text) => show(problem, text), 1);
  const freshWaterfall = refresher(loadWaterfall, (text) => show(waterfallProblem, text), 5);

  function change(apply) {
    apply();
    render();
    freshTrends.now();
    freshWaterfall.now();
  }

  function render() {
    const option = (each) => h("option", { value: each, selected: each === line() }, each);
    const file = ([file, label]) =>
      h("a", { href: url(`${path}/${file}`, period()), download: true }, label);
    const tables = [
      ["report.pdf", "Quality report of this period"],
      ["history.csv", "Lines (CSV)"],
      ["rates.csv", "Rates (CSV)"],
      ["events.csv", "Alarms, gaps and notes (CSV)"],
    ];
    const chosenDates = ({ since, until }) => change(() => (zoom = [since, until]));
    function askDates(on) {
      dates.replaceChildren(...(on ? [dateForm(chosenDates)] : []));
      render();
    }
    show(
      bar,
      h("h2.grows", "Trends"),
      choice("Period", SPANS, zoom ? null : view.spanS, (spanS) =>
        change(() => ([view.spanS, zoom] = [spanS, null])),
      ),
      toggle("Dates", Boolean(dates.firstChild), askDates),
      line() &&
        choice(
          "Position as",
          [
            [true, "%"],
            [false, "ch"],
          ],
          view.asDrift,
          (value) => change(() => (view.asDrift = value)),
        ),
      detail.followed.length > 1 &&
        h(
          "select",
          {
            "aria-label": "Line",
            onchange: (event) => change(() => (chosen = event.target.value)),
          },
          detail.followed.map(option),
        ),
      menu("Download", tables.map(file)),
    );
  }

  function update(row, latest) {
    detail = latest;
    view.spanS ??= (SPANS.find(([spanS]) => spanS >= 30 * row.interval_s) ?? SPANS.at(-1))[0];
    chosen ??= row.line?.name;
    render();
    const step = (parts) =>
      zoom ? "zoomed" : Math.floor(live.now / Math.max(view.spanS / parts, 2));
    freshTrends.follow(`${step(POINTS)} ${line()}`);
    freshWaterfall.follow(step(ROWS));
  }

  const element = h(
    "div",
    h("section", bar, dates, problem, trends.element, notes),
    h(
      "section",
      h(
        "div.bar",
        h("h2", "Waterfall"),
        h("span.quiet", "the trends’ period, the spectrum’s zoom"),
      ),
      waterfallProblem,
      waterfall.element,
    ),
  );
  return {
    element,
    update,
    rescale: freshWaterfall.now,
    refresh: () => detail && freshTrends.now(),
    close: () => [trends, waterfall].forEach((each) => each.close()),
  };
}
