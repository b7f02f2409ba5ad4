// Raised alarms with their buttons, and the page of all alarms and their history.

import { command, get, refresher } from "./api.js";
import { badge, SEVERITIES } from "./condition.js";
import { h, menu, show, table } from "./dom.js";
import { clock, counted, fixed, localTimes, posix } from "./format.js";
import { live } from "./live.js";

const MOST_SHOWN = 100;
const OF_A_CHANGE = ["gain-drift", "line-lost", "calibration", "no-counts"];
const HOLDS = [
  ["15 minutes", 900],
  ["1 hour", 3600],
  ["8 hours", 28800],
  ["until resumed", undefined],
];

/** Worst first, then those that nobody has seen. The station's own have no detector. */
export function raisedAlarms() {
  const alarms = [...live.alarms];
  for (const row of live.detectors.values()) {
    for (const alarm of row.alarms) alarms.push({ ...alarm, detector: row.name });
  }
  return alarms.sort((a, b) => b.severity - a.severity || a.acknowledged - b.acknowledged);
}

export function holdMenu(detector, label = "Suspend alarms") {
  const item = ([words, seconds]) =>
    h(
      "button",
      {
        onclick: () =>
          command(
            "hold",
            { detector, duration_s: seconds },
            `Alarms are suspended ${seconds ? "for " : ""}${words}.`,
          ),
      },
      words,
    );
  return h("span.command", menu(label, HOLDS.map(item)));
}

export function rebaseButton(detector, line, label) {
  function rebase() {
    const what = line ? `the line ${line}` : "every line";
    const question = `Take the present position and width of ${what} of ${detector} as normal? Drift then counts from here.`;
    if (confirm(question)) command("rebase", { detector, line }, "Drift counts from now on.");
  }
  return h("button.command", { onclick: rebase }, label);
}

/** The two answers to a spectrum that has changed. */
function answers(detector, named) {
  const answer = (changed, effect) => {
    const onclick = () =>
      confirm(`${effect} Go on?`) &&
      command("rebase", { detector, changed }, "Drift counts from now on.");
    return h("button", { onclick }, `I changed the ${changed}`);
  };
  return h(
    "li.answers.command",
    { "data-key": `${detector} answers` },
    h("span.grows", `Did you change something${named ? ` at ${detector}` : ""}?`),
    h(
      "div.bar",
      answer(
        "gain",
        "The same lines are followed at their new places, and drift counts from there.",
      ),
      answer(
        "source",
        "The gain is taken to be as it was, so the calibration is kept unless the spectrum speaks against it. Lines that have gone are no longer followed.",
      ),
    ),
  );
}

const owner = ({ detector }) =>
  detector ? h("a", { href: `#/detector/${detector}` }, detector) : "station";
const subject = (alarm) => (alarm.line ? `${alarm.kind} ${alarm.line}` : alarm.kind);
function messageOf({ detector, message }) {
  const text = message.startsWith(`${detector}: `) ? message.slice(detector.length + 2) : message;
  return localTimes(text).replaceAll(" %", "\u00a0%");
}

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
      h("p", messageOf(alarm)),
    ),
    h(
      "div.bar",
      alarm.acknowledged
        ? h("span.quiet", "✓ acknowledged")
        : h("button.command.primary", { onclick: acknowledge }, "Acknowledge"),
      detector && holdMenu(detector, "Suspend"),
      kind === "resolution" && rebaseButton(detector, line, "Accept this width"),
    ),
  );
}

export function alarmList(alarms, most, showMore) {
  if (!alarms.length) return null;
  const more =
    alarms.length > most &&
    h(
      "li",
      h("a", { href: "#/alarms", onclick: showMore }, `and ${fixed(alarms.length - most)} more`),
    );
  const shown = alarms.slice(0, most);
  const changes = shown.filter((alarm) => OF_A_CHANGE.includes(alarm.kind));
  const lastOf = new Map(changes.map((alarm) => [alarm.detector, alarm]));
  const named = shown.some((alarm) => alarm.detector !== shown[0].detector);
  const entries = (alarm) => [
    entry(alarm),
    lastOf.get(alarm.detector) === alarm && answers(alarm.detector, named),
  ];
  return h("ul.alarms", shown.map(entries), more);
}

export function alarmsPage() {
  const [raised, history, problem] = [h("div"), h("div"), h("p.problem")];
  let [limit, most] = [MOST_SHOWN, MOST_SHOWN];

  async function load() {
    const { changes } = await get("alarms", { limit });
    const onclick = () => [(limit = Math.min(5 * limit, 5000)), refresh.now()];
    const change = (alarm) => [
      clock(posix(alarm.time)),
      alarm.acknowledged && alarm.severity
        ? "acknowledged"
        : badge(SEVERITIES[alarm.severity], alarm.severity ? undefined : "cleared"),
      owner(alarm),
      subject(alarm),
      h("span.remark", messageOf(alarm)),
    ];
    const heads = ["Time", "Change", "Detector", "Kind", "Message"];
    show(
      history,
      changes.length ? table(heads, changes.reverse().map(change)) : h("p.empty", "None so far."),
      changes.length === limit && limit < 5000 && h("button", { onclick }, "Show older ones"),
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
        held > 0 && everyone("release", `Resume the alarms of ${counted(held, "detector")}`),
        holdMenu("*", "Suspend all"),
      ),
      alarmList(alarms, most, () => [(most *= 5), update()]),
    );
    refresh.follow(alarms.map((alarm) => alarm.time + alarm.acknowledged).join());
  }

  return {
    element: h("div", raised, h("section", h("h2", "Latest changes"), problem, history)),
    update,
  };
}
