// The register of a scan's samples, and one sample's history.

import { command, get, refresher, url } from "./api.js";
import { badge } from "./condition.js";
import { h, menu, show, table, toast } from "./dom.js";
import { clock, counted, fixed, measured, NONE, posix, sentence } from "./format.js";
import { live } from "./live.js";

export const LOOKS = { pass: "ok", marginal: "warning", fail: "alarm", void: "paused" };
const FIGURES = ["peak_to_peak_percent", "slope_percent_per_unit", "light_yield_percent"];
const PAGE = 50;

const views = new Map();

export const sampleLink = (scan, sample) =>
  h("a", { href: `#/samples/${scan}/${encodeURIComponent(sample)}` }, h("bdi.remark", sample));

const verdict = ({ verdict: word, outdated }) => [
  badge(outdated ? "stale" : LOOKS[word], word),
  outdated && h("span.quiet", " by other limits"),
];
const figures = (row) =>
  FIGURES.map((key) => (row.verdict === "void" ? NONE : measured(row[key], row[`${key}_err`])));
const figureHeads = (unit) => ["Peak to peak (%)#", `Slope (%/${unit})#`, "Light yield (%)#"];

/** When the scan has last filed a result, roughly. */
const filed = (scan) => `${live.scans[scan]?.state} ${live.scans[scan]?.scans_done}`;

export function registerPage(scan) {
  const [top, tools, list, problem] = [h("div"), h("div.bar"), h("div"), h("p.problem")];
  if (!views.has(scan)) views.set(scan, { search: "", lot: null, only: null, rows: PAGE });
  const view = views.get(scan);
  let [data, rows] = [null, []];

  async function load() {
    data = await get(`scans/${scan}/samples`);
    rows = data.rows.map((cells) =>
      Object.fromEntries(data.columns.map((key, n) => [key, cells[n]])),
    );
    for (const row of rows)
      row.text = [row.sample, row.operator, row.lot, row.comment].join(" ").toLowerCase();
    rows.sort((a, b) => (a.time < b.time ? 1 : -1));
    render();
  }
  const refresh = refresher(load, (text) => show(problem, text), 2);

  function change(changes) {
    Object.assign(view, { rows: PAGE }, changes);
    render();
  }

  async function rejudge() {
    const reason = prompt("Judge these samples by the present limits. Why, for the record?", "");
    if (reason === null) return;
    toast("Judging…");
    const done = await command("scan-rejudge", {
      scan,
      reason,
      search: view.search,
      lot: view.lot,
    });
    if (done) {
      const problems = done.problems.length ? ` Not judged: ${done.problems[0]}` : "";
      toast(`${counted(done.verdicts.length, "verdict")} changed.${problems}`, Boolean(problems));
    }
    refresh.now();
  }

  function render() {
    const words = view.search.toLowerCase().split(/\s+/);
    const matches = (row) =>
      (view.lot === null || (row.lot ?? "") === view.lot) &&
      words.every((word) => row.text.includes(word));
    const chosen = rows.filter(matches);
    const shown = chosen.filter((row) => !view.only || row.verdict === view.only);
    const outdated = chosen.filter((row) => row.outdated).length;
    show(
      top,
      h("div.bar", h("h1", `Samples of ${scan}`), h("a", { href: `#/scan/${scan}` }, "Scan more")),
      data.unreadable > 0 &&
        h(
          "p.problem",
          `${counted(data.unreadable, "result")} cannot be read. “mca-daq samples” names them.`,
        ),
      outdated > 0 &&
        h(
          "section.bar",
          h(
            "span.grows.remarked",
            `▲ ${counted(outdated, "sample")} judged by other limits or ranges than the present ones.`,
          ),
          h("button.command.primary", { onclick: rejudge }, "Judge again"),
        ),
    );
    show(tools, filters(scan, view, rows, chosen, change));
    const cells = (row) => [
      [sampleLink(scan, row.sample), row.sample === data.standard && h("span.quiet", "standard")],
      verdict(row),
      h("bdi", row.lot),
      ...figures(row),
      clock(posix(row.time)),
      row.scans,
      h("bdi", row.operator),
    ];
    const heads = [
      "Sample",
      "Verdict",
      "Lot",
      ...figureHeads(data.unit),
      "Measured#",
      "Scans#",
      "Operator",
    ];
    const more = () => change({ rows: 5 * view.rows });
    show(
      list,
      lotTable(chosen.filter((row) => row.verdict !== "void" && row.sample !== data.standard)),
      h(
        "section.samples",
        shown.length
          ? table(heads, shown.slice(0, view.rows).map(cells))
          : h("p.empty", "No such sample."),
        shown.length > view.rows &&
          h("button", { onclick: more }, `Show more of ${fixed(shown.length)}`),
      ),
    );
  }

  return {
    element: h("div", top, problem, tools, list),
    update: () => refresh.follow(filed(scan)),
  };
}

function filters(scan, view, all, chosen, change) {
  const lots = [...new Set(all.map((row) => row.lot ?? ""))];
  const option = (lot, index) =>
    h("option", { value: index, selected: lot === view.lot }, lot || "no lot");
  const tally = (word) => {
    const count = chosen.filter((row) => row.verdict === word).length;
    const on = view.only === word;
    const onclick = () => change({ only: on ? null : word });
    return (
      (count > 0 || on) &&
      h(
        "button.tally",
        { "aria-pressed": String(on), onclick },
        badge(LOOKS[word], `${fixed(count)} ${word}`),
      )
    );
  };
  const file = (name, label) =>
    h(
      "a",
      {
        href: url(`scans/${scan}/${name}`, { search: view.search || null, lot: view.lot }),
        download: true,
      },
      label,
    );
  return [
    h("input", {
      type: "search",
      "aria-label": "Find a sample",
      placeholder: "Search",
      value: view.search,
      oninput: (event) => change({ search: event.target.value }),
    }),
    h(
      "select",
      {
        "aria-label": "Lot",
        onchange: (event) => change({ lot: lots[event.target.value] ?? null }),
      },
      h("option", { value: "all" }, "All lots"),
      lots.map(option),
    ),
    h("span.grows", Object.keys(LOOKS).map(tally)),
    menu("Download", file("samples.pdf", "Summary (PDF)"), file("samples.csv", "Table (CSV)")),
  ];
}

function lotTable(rows) {
  const lots = new Map();
  for (const row of rows) lots.get(row.lot)?.push(row) ?? lots.set(row.lot, [row]);
  function cells([lot, own]) {
    const counts = ["pass", "marginal", "fail"].map(
      (word) => own.filter((row) => row.verdict === word).length,
    );
    const span = [own.at(-1), own[0]].map((row) => clock(posix(row.time)).slice(0, 16));
    return [
      h("bdi", lot ?? "no lot"),
      fixed((100 * counts[0]) / own.length, 1),
      ...counts.map((n) => fixed(n)),
      span.join(" to "),
    ];
  }
  const heads = ["Lot", "Yield (%)#", "Pass#", "Marginal#", "Fail#", "Measured#"];
  return rows.length > 0 && h("section.lots", table(heads, [...lots].map(cells)));
}

export function samplePage(scan, sample) {
  const [body, problem] = [h("div"), h("p.problem")];

  async function rename(time) {
    const to = prompt(
      `The right ID for ${time ? "this scan" : "all scans"} of ${sample}:`,
      sample,
    )?.trim();
    if (to && (await command("scan-rename", { scan, sample, to, time }, "Renamed.")))
      location.hash = `#/samples/${scan}/${encodeURIComponent(to)}`;
  }

  async function voidScan(time) {
    const reason = prompt("A void scan stays on record, but no longer counts. Why is it void?", "");
    if (reason !== null) await command("scan-void", { scan, sample, time, reason }, "It is void.");
    refresh.now();
  }

  function card(each, standing, alone) {
    const link = (name, label, before) =>
      h(
        "a",
        {
          href: url(`scans/${scan}/${name}`, { sample, time: each.time, before }),
          target: "_blank",
        },
        label,
      );
    const fact = (label, value) =>
      value != null && h("div", h("dt", label), h("dd", h("bdi", value)));
    const amendment = (change) =>
      h(
        "p.quiet",
        `${sentence(change.action)} at ${clock(posix(change.time))}: `,
        h("bdi", change.reason),
        ". Before that it was ",
        h("bdi", change.earlier_sample),
        `, ${change.earlier_verdict}. `,
        link("report.pdf", "The report as it was", change.earlier_files),
      );
    const parts = [["whole", each], ...Object.entries(each.regions ?? {})];
    const isVoid = each.verdict === "void";
    return h(
      "section.scan",
      h(
        "div.bar",
        verdict(each),
        h(
          "strong.grows",
          clock(posix(each.time)),
          each.time === standing && !isVoid && !alone && ", which counts",
        ),
        h(
          "span.links",
          link("report.pdf", "Report"),
          link("points.csv", "CSV"),
          link("result.json", "JSON"),
        ),
        !alone && h("button.command", { onclick: () => rename(each.time) }, "Give to another ID"),
        !isVoid && h("button.command", { onclick: () => voidScan(each.time) }, "Void"),
      ),
      h(
        "dl.figures",
        fact("Operator", each.operator),
        fact("Lot", each.lot),
        fact("High voltage (V)", each.high_voltage_v?.toFixed(0)),
        fact("Temperature (°C)", each.temperature_c?.toFixed(1)),
      ),
      each.comment && h("p", h("bdi", each.comment)),
      !isVoid &&
        table(
          ["Part", ...figureHeads(each.unit), "Verdict"],
          parts.map(([name, part]) => [name, ...figures(part), part.verdict]),
        ),
      each.reasons.map((reason) => h("p.remarked", h("bdi", reason))),
      (each.amendments ?? []).map(amendment),
    );
  }

  async function load() {
    const { scans, standing } = await get(`scans/${scan}/history`, { sample });
    show(
      body,
      h(
        "div.bar",
        h("h1", h("bdi", sample)),
        h("a.grows", { href: `#/samples/${scan}` }, "All samples"),
        h("button.command", { onclick: () => rename() }, "Rename"),
      ),
      scans.map((each) => card(each, standing, scans.length === 1)),
    );
  }
  const refresh = refresher(load, (text) => show(problem, text), 1);
  return { element: h("div", problem, body), update: () => refresh.follow(filed(scan)) };
}
