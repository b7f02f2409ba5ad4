// What a person does at the bench, one task at a time, in a panel beside the spectrum.
// A task is {title, content, pick(peak)?}, made from {name, detail, done(words, response), …}.

import { get, send } from "./api.js";
import { h, show, table, toast } from "./dom.js";
import { clock, fixed, NONE, posix } from "./format.js";
import { field, form, numberBox, numberIn, plainButton, row, select, textBox } from "./forms.js";

export function taskPanel() {
  const element = h("section.task.command", { hidden: true });
  let task = null;

  function close() {
    [task, element.hidden] = [null, true];
    element.replaceChildren();
  }

  function open(make, context) {
    function done(words, response) {
      toast(response?.warning ? `${words} But ${response.warning}.` : words, !!response?.warning);
      if (task === own) close();
      context.changed();
    }
    const own = (task = make({ ...context, done }));
    const head = h("div.bar", h("h2.grows", task.title), plainButton("Close", close));
    element.replaceChildren(h("div", head, task.content));
    element.hidden = false;
    element.scrollIntoView({ block: "nearest" });
    element.querySelector("[autofocus]")?.focus();
  }

  return { element, open, picker: () => task?.pick };
}

/** Only what was edited, so that the file keeps its say on the rest. */
function edits(boxes, read = numberIn) {
  const edited = [...boxes].filter((box) => box.name && box.value !== box.defaultValue);
  return Object.fromEntries(edited.map((box) => [box.name, read(box)]));
}

/** For a new line at `peak`, or for the `line` that is followed already. */
export function followTask({ name, detail, done, peak, line }) {
  const given = (Object.hasOwn(detail.given_lines, line) && detail.given_lines[line]) || {};
  const suggested =
    peak &&
    (peak.energy_kev ? `${Math.round(peak.energy_kev)}keV` : `ch${Math.round(peak.position)}`);
  const nuclide = select("nuclide", [["", "not stated"]]);
  get("").then(({ sources }) => {
    const option = (each) => h("option", { selected: each === given.nuclide }, each);
    nuclide.append(...sources.filter((each) => each !== "background").map(option));
  });
  const numbers = [
    field("True energy (keV)", numberBox("energy_kev", given.energy_kev, "optional")),
    field("Warn at drift (%)", numberBox("warn_percent", given.warn_percent, "automatic")),
    field("Alarm at drift (%)", numberBox("alarm_percent", given.alarm_percent, "automatic")),
  ];
  const replaced = peak && !Object.keys(detail.given_lines).length && detail.followed;

  async function submit(boxes, button) {
    if (button?.value === "stop")
      return done(
        "Stopped. Its history is kept.",
        await send("unfollow", { detector: name, line }),
      );
    const own = line ?? boxes.line.value.trim();
    if (peak && Object.hasOwn(detail.given_lines, own))
      throw new Error(`A line is called ${own} already.`);
    const request = { detector: name, line: own, ...edits(numbers.map((each) => each.control)) };
    if (peak) request.channel = Number(peak.position.toFixed(2));
    if (nuclide.length > 1 && nuclide.value !== (given.nuclide ?? ""))
      request.nuclide = nuclide.value;
    done(`Following ${own}.`, await send("follow", request));
  }

  const content = [
    row(
      peak && field("Name", textBox("line", suggested, { required: true, autofocus: true })),
      field("Nuclide", nuclide),
      numbers,
      h("button.primary", peak ? "Follow this peak" : "Save"),
      line && h("button", { value: "stop" }, "Stop following"),
    ),
    h(
      "p.quiet",
      "With a nuclide, reports correct the rate for decay. ",
      replaced?.length > 0 && `It replaces what was chosen automatically: ${replaced.join(", ")}.`,
    ),
  ];
  const title = peak ? `Follow the peak at channel ${fixed(peak.position, 1)}` : `Line ${line}`;
  return { title, content: form(content, submit) };
}

const LIMITS = [
  ["Drift (%)", "warn_percent", "alarm_percent"],
  ["Growth of FWHM (%)", "resolution_warn_percent", "resolution_alarm_percent"],
  ["Rate below (cps)", "rate_low_warn_cps", "rate_low_alarm_cps"],
  ["Rate above (cps)", "rate_high_warn_cps", "rate_high_alarm_cps"],
  ["Dead time (%)", "dead_warn_percent", "dead_alarm_percent"],
  ["Outage (s)", null, "outage_alarm_s"],
];

export function limitsTask({ name, detail, done }) {
  const box = (what, level, key) => {
    if (!key) return "at once";
    const input = numberBox(key, detail.limits[key], key.startsWith("rate") ? "none" : "automatic");
    input.ariaLabel = `${what}: ${level}`;
    return input;
  };
  const rows = LIMITS.map(([what, warn, alarm]) => [
    what,
    box(what, "warning", warn),
    box(what, "alarm", alarm),
  ]);
  const own = Object.entries(detail.given_lines)
    .filter(([, line]) => line.warn_percent || line.alarm_percent)
    .map(([line]) => line);

  async function submit(boxes) {
    const changes = edits(boxes);
    if (!Object.keys(changes).length) return done("Nothing was changed.");
    done("The limits are set.", await send("limits", { detector: name, ...changes }));
  }

  const content = [
    table(["", "Warning", "Alarm"], rows),
    own.length > 0 && h("p.quiet", `These lines keep their own drift limits: ${own.join(", ")}.`),
    row(h("button.primary", "Set limits")),
  ];
  return { title: "Limits", content: form(content, submit) };
}

export function noteTask({ name, done }) {
  const more = { required: true, maxlength: 1000, autofocus: true };
  const text = field("Note", textBox("text", "", { ...more, placeholder: "HV raised to 820 V" }));
  text.className = "grows";
  const submit = async (boxes) =>
    done("Noted.", await send("note", { detector: name, text: boxes.text.value }));
  return {
    title: "Leave a note",
    content: form(row(text, h("button.primary", "Save note")), submit),
  };
}

export function countTask({ name, detail, done, counted }) {
  const ends = [
    ["live_s", "seconds of live time"],
    ["real_s", "seconds of real time"],
    ...detail.followed.map((line) => [`line ${line}`, `net counts in ${line}`]),
  ];
  const title = field("Title", textBox("note", "", { maxlength: 1000, placeholder: "optional" }));
  title.className = "grows";

  function submit(boxes) {
    const [[key, line], size] = [boxes.end.value.split(" "), numberIn(boxes.size)];
    if (!(size > 0)) throw new Error("Type a preset above zero.");
    const preset = line ? { net_counts: size, line } : { [key]: size };
    send("count", { detector: name, note: boxes.note.value, ...preset }).then(counted, (error) =>
      toast(error.message, true),
    );
    done("Counting.");
  }

  const fields = [field("Count to", numberBox("size", 60)), field("Unit", select("end", ends))];
  return {
    title: "Count to a preset",
    content: form(row(fields, title, h("button.primary", "Start counting")), submit),
  };
}

export function settingsTask({ detail }) {
  const text = (value) => (value == null ? NONE : h("span.remark", JSON.stringify(value)));
  const rows = Object.entries(detail.settings).map(([key, { value, in_file: file, time }]) => [
    key,
    text(value),
    text(file),
    clock(posix(time)),
  ]);
  const lines = detail.settings_toml.split("\n").length;
  const toml = h(
    "textarea",
    { readonly: true, rows: lines, "aria-label": "TOML" },
    detail.settings_toml,
  );
  const copied = h("span.quiet");
  // Browsers offer the clipboard only over HTTPS and on loopback.
  async function copy() {
    toml.select();
    const failed = await (navigator.clipboard?.writeText(toml.value).catch(() => true) ?? true);
    show(copied, failed ? "It is selected: copy it from the keyboard." : "Copied.");
  }
  const content = rows.length
    ? [
        table(["Key", "In force", "In the file", "Set"], rows),
        h("p.quiet", "Each holds, across restarts too, until that key is edited in the file."),
        toml,
        row(plainButton("Copy as TOML", copy), copied),
      ]
    : h("p.empty", "All settings are those of the configuration file.");
  return { title: "Settings made here", content };
}
