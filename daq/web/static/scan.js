// One scan: starting it, the operator's prompts, its points as they come, and its results.

import { command, get, refresher, url } from "./api.js";
import { badge } from "./condition.js";
import { h, show, table } from "./dom.js";
import { faceFigure } from "./face.js";
import { clock, duration, measured, posix, sentence } from "./format.js";
import { live } from "./live.js";
import { plot } from "./plot.js";
import { profileFigure } from "./profile.js";
import { LOOKS as VERDICTS, sampleLink } from "./register.js";

const RUNNING = ["starting", "scanning", "waiting"];
const LOOKS = {
  ...VERDICTS,
  done: "ok",
  failed: "alarm",
  waiting: "warning",
  aborted: "paused",
};

export function scanPage(scan) {
  const [top, title, results, problem] = [h("div"), h("h2"), h("div"), h("p.problem")];
  let data = null;
  const chart = plot(
    "profile",
    () => data && (Array.isArray(data.positions[0]) ? faceFigure : profileFigure)(data),
  );

  async function load() {
    const asked = data?.progress.prompt?.id;
    data = await get(`scans/${scan}`);
    const { progress } = data;
    show(
      top,
      heading(progress),
      progress.notices.map((notice) => h("p.remarked", h("bdi", `${sentence(notice)}.`))),
      h("section", RUNNING.includes(progress.state) ? running(progress) : startForm(progress)),
    );
    // A barcode reader can then type the ID and press Enter.
    if (progress.prompt?.id !== asked) top.querySelector(".prompt :is(input, button)")?.focus();
    show(title, "Response", progress.sample && [" of ", h("bdi", progress.sample)]);
    show(results, resultTable(scan, data));
    await chart.draw();
  }
  const refresh = refresher(load, (text) => show(problem, text));

  function update() {
    const { state, time, prompt } = live.scans[scan] ?? {};
    refresh.follow(state === "idle" ? state : `${state} ${time} ${prompt?.id}`);
  }

  return {
    element: h("div", top, problem, h("section", title, chart.element), results),
    update,
    close: chart.close,
  };
}

const heading = ({ scan, state, detector }) =>
  h(
    "div.bar",
    h("h1", `Scan ${scan}`),
    badge(LOOKS[state] ?? "starting", state),
    h("span.quiet", "with ", h("a", { href: `#/detector/${detector}` }, detector)),
    h("a.grows.number", { href: `#/samples/${scan}` }, "Register of samples"),
  );

const submitted = (act) => (event) => {
  event.preventDefault();
  act(new FormData(event.target));
};

const SAID = { operator: "Operator", lot: "Lot", comment: "Comment" };

/** The operator and the lot are offered again for the next batch. */
const remembered = {};

function startForm({ scan, error }) {
  const start = (form) => {
    const samples = form
      .get("samples")
      .split("\n")
      .map((id) => id.trim())
      .filter(Boolean);
    const twice = [...new Set(samples.filter((id, index) => samples.indexOf(id) < index))];
    if (twice.length && !confirm(`Listed more than once: ${twice.join(", ")}. Scan each once?`))
      return;
    const said = Object.fromEntries(Object.keys(SAID).map((key) => [key, form.get(key)]));
    Object.assign(remembered, said, { comment: "" });
    command("scan-start", { scan, samples, repeat: Number(form.get("repeat")), ...said });
  };
  return [
    error && h("p.problem", `The last scan failed: ${error}`),
    h(
      "form.bar.command.start",
      { onsubmit: submitted(start), "data-key": "start" },
      h(
        "label.grows",
        "Sample IDs, one a line",
        h("textarea", {
          name: "samples",
          rows: 2,
          placeholder: "With none, you are asked for each",
        }),
      ),
      h(
        "label",
        "Scans of each",
        h("input", { name: "repeat", type: "number", min: 1, value: 1, required: true }),
      ),
      Object.entries(SAID).map(([name, label]) =>
        h(
          "label",
          label,
          h("input", { name, value: remembered[name], maxlength: name === "comment" ? 1000 : 100 }),
        ),
      ),
      h("button.primary", "Start scan"),
    ),
  ];
}

function promptForm(scan, { id, text, wants }) {
  const answer = (reply, comment) =>
    command("scan-answer", { scan, prompt: id, text: reply, comment });
  const forSample = wants === "sample";
  return h(
    "form.bar.prompt",
    {
      onsubmit: submitted((form) => answer(form.get("sample") ?? "", form.get("comment"))),
      "data-key": id,
    },
    h("strong.grows", { role: "alert" }, text),
    forSample &&
      h("input.command", {
        name: "sample",
        "aria-label": "Sample ID",
        required: true,
        maxlength: 200,
        autocomplete: "off",
      }),
    forSample &&
      h("input.command", {
        name: "comment",
        "aria-label": "Comment",
        placeholder: "Comment",
        maxlength: 1000,
      }),
    h("button.command.primary", "Continue"),
    forSample &&
      h("button.command", { type: "button", onclick: () => answer("") }, "End the batch"),
  );
}

function running(progress) {
  const {
    scan,
    sample,
    prompt,
    visits_done: done,
    visits_total: total,
    scans_total: scans,
  } = progress;
  const facts = [
    total > 0 && `${done} of ${total} visits`,
    scans > 1 && `scan ${Math.min(progress.scans_done + 1, scans)} of ${scans}`,
    progress.resumed && "resumed",
    progress.remaining_s > 0 && `about ${duration(progress.remaining_s)} left`,
  ];
  return [
    h(
      "div.bar",
      sample && h("strong", h("bdi", sample)),
      h("progress.grows", { value: done, max: total || 1, "aria-label": "Progress" }),
      h("span.quiet", facts.filter(Boolean).join(" · ")),
      h("button.command", { onclick: () => command("scan-abort", { scan }) }, "Abort"),
    ),
    prompt && promptForm(scan, prompt),
  ];
}

function resultTable(scan, { results, progress, batch }) {
  if (!results.length) return null;
  const link = (name, label, { sample, time } = {}) =>
    h("a", { href: url(`scans/${scan}/${name}`, { sample, time }), target: "_blank" }, label);
  const files = (row) =>
    h(
      "span.links",
      link("report.pdf", "Report", row),
      link("report.png", "PNG", row),
      link("points.csv", "CSV", row),
      link("result.json", "JSON", row),
    );
  const cells = (row) => [
    sampleLink(scan, row.sample),
    badge(LOOKS[row.verdict], row.verdict),
    files(row),
    ...["peak_to_peak_percent", "rms_percent", "slope_percent_per_unit"].map((key) =>
      measured(row[key], row[`${key}_err`]),
    ),
    clock(posix(row.time)),
    h("span.remark", row.reasons.join("; ")),
  ];
  const heads = [
    "Sample",
    "Verdict",
    "Files",
    "Peak to peak (%)#",
    "RMS (%)#",
    `Slope (%/${progress.unit})#`,
    "Time#",
    "Reasons",
  ];
  const tally = Object.entries(progress.verdicts).filter(([, count]) => count);
  return h(
    "section",
    h(
      "div.bar",
      h("h2.grows", "Results"),
      tally.map(([verdict, count]) => badge(LOOKS[verdict], `${count} ${verdict}`)),
      batch &&
        !RUNNING.includes(progress.state) &&
        h("span.links", link("summary.pdf", "Batch summary"), link("summary.csv", "CSV")),
    ),
    table(heads, [...results].reverse().map(cells)),
  );
}
