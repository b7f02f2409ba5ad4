// Raised alarms with their buttons, and the page of all alarms and their history.

import { command, get, refresher } from "./api.js";
import { badge, SEVERITIES } from "./condition.js";
import { h, menu, show, table } from "./dom.js";
import { clock, counted, fixed, posix } from "./format.js";
import { live } from "./live.js";

const MOST_SHOWN = 100;
const HOLDS = [
  ["15 minutes", 900],
  ["1 hour", 3600],
  ["8 hours", 28800],
  ["until released", undefined],
];

/** Worst first, then those that nobody has seen. The station's own have no detector. */
export function raisedAlarms() {
  const alarms = [...live.alarms];
  for (const row of live.detectors.values()) {
    for (const alarm of row.alarms) alarms.push({ ...alarm, detector: row.name });
  }
  return alarms.sort((a, b) => b.severity - a.severity || a.acknowledged - b.acknowledged);
}

export function holdMenu(detector, label = "Hold alarms") {
  const item = ([words, seconds]) =>
    h(
      "button",
      {
        onclick: () =>
          command(
            "hold",
            { detector, duration_s: seconds },
            `Alarms held ${seconds ? "for " : ""}${words}.`,
          ),
      },
      words,
    );
  return h("span.command", menu(label, HOLDS.map(item)));
}

export function rebaseButton(detector, line) {
  function rebase() {
    const what = line ? `the line ${line}` : "every line";
    const question = `Measure the reference of ${what} of ${detector} anew? Drift then counts from where it is now.`;
    if (confirm(question))
      command("rebase", { detector, line }, "A new reference is being measured.");
  }
  return h("button.command", { onclick: rebase }, "Rebase");
}

const owner = ({ detector }) =>
  detector ? h("a", { href: `#/detector/${detector}` }, detector) : "station";
const subject = (alarm) => (alarm.line ? `${alarm.kind} ${alarm.line}` : alarm.kind);
const sentence = ({ detector, message }) =>
  (message.startsWith(`${detector}: `) ? message.slice(detector.length + 2) : message).replaceAll(
    " %",
    "\u00a0%",
  );

function entry(alarm) {
  const { detector, kind, line } = alarm;
  const severity = SEVERITIES[alarm.severity];
  const acknowledge = () => command("acknowledge", { detector, kind, line });
  return h(
    `li.${severity}${alarm.acknowledged ? ".acknowledged" : ""}`,
    { "data-key": `${detector} ${kind} ${line}` },
    h(
      "div.grows",
      h(
        "div.bar",
        badge(severity),
        h("strong", owner(alarm), ` · ${subject(alarm)}`),
        h("span.quiet", clock(posix(alarm.time))),
      ),
      h("p", sentence(alarm)),
    ),
    h(
      "div.bar",
      alarm.acknowledged
        ? h("span.quiet", "✓ acknowledged")
        : h("button.command.primary", { onclick: acknowledge }, "Acknowledge"),
      detector && holdMenu(detector, "Hold"),
      detector &&
        (line || kind === "gain-drift") &&
        rebaseButton(detector, kind === "gain-drift" ? undefined : line),
    ),
  );
}

export function alarmList(alarms, most) {
  if (!alarms.length) return null;
  const more =
    alarms.length > most &&
    h("li", h("a", { href: "#/alarms" }, `and ${fixed(alarms.length - most)} more`));
  return h("ul.alarms", alarms.slice(0, most).map(entry), more);
}

export function alarmsPage() {
  const [raised, history, problem] = [h("div"), h("div"), h("p.problem")];

  async function load() {
    const { changes } = await get("alarms");
    const change = (alarm) => [
      clock(posix(alarm.time)),
      alarm.acknowledged && alarm.severity
        ? "acknowledged"
        : badge(SEVERITIES[alarm.severity], alarm.severity ? undefined : "cleared"),
      owner(alarm),
      subject(alarm),
      h("span.remark", sentence(alarm)),
    ];
    const heads = ["Time", "Change", "Detector", "Kind", "Message"];
    show(
      history,
      changes.length ? table(heads, changes.reverse().map(change)) : h("p.empty", "None so far."),
    );
  }
  const refresh = refresher(load, (text) => show(problem, text), 1);

  function update() {
    const alarms = raisedAlarms();
    const held = [...live.detectors.values()].filter((row) => row.held).length;
    const everyone = (verb, label) =>
      h("button.command", { onclick: () => command(verb, { detector: "*" }) }, label);
    show(
      raised,
      h(
        "div.bar",
        h(
          "h1.grows",
          alarms.length ? `${counted(alarms.length, "alarm")} raised` : "No alarm is raised",
        ),
        alarms.some((alarm) => !alarm.acknowledged) && everyone("acknowledge", "Acknowledge all"),
        held > 0 && everyone("release", `Release ${counted(held, "held detector")}`),
        holdMenu("*", "Hold all"),
      ),
      alarmList(alarms, MOST_SHOWN),
    );
    refresh.follow(alarms.map((alarm) => alarm.time + alarm.acknowledged).join());
  }

  return {
    element: h("div", raised, h("section", h("h2", "Latest changes"), problem, history)),
    update,
  };
}
