// All detectors at a glance, worst first: cards for a few, a map and a table for many.

import { alarmList, raisedAlarms } from "./alarms.js";
import {
  badge,
  condition,
  driftText,
  gauge,
  isFresh,
  rank,
  reading,
  SIGNS,
} from "./condition.js";
import { h, show, table } from "./dom.js";
import { counted, duration, fixed, significant } from "./format.js";
import { live } from "./live.js";
import { tileMap } from "./map.js";
import { thumbnails } from "./thumbnail.js";

const MOST_CARDS = 12;
const PAGE = 30;
const MOST_ALARMS = 3;

const view = { only: null, search: "", rows: PAGE };

export function overviewPage() {
  const [alarms, filters, list] = [h("div"), h("div.bar"), h("div")];
  const [map, thumbnail] = [tileMap(), thumbnails()];

  function change(changes) {
    Object.assign(view, { rows: PAGE }, changes);
    update();
  }

  function update() {
    const all = [...live.detectors.values()];
    const few = all.length <= MOST_CARDS;
    const matches = (row) =>
      (!view.only || condition(row) === view.only) && row.name.toLowerCase().includes(view.search);
    const ranked = all.filter(matches).map((row) => [rank(row), row]);
    const rows = ranked.sort((a, b) => a[0] - b[0]).map(([, row]) => row);

    show(
      alarms,
      alarmList(
        raisedAlarms().filter((alarm) => few || !alarm.detector),
        MOST_ALARMS,
      ),
    );
    show(
      filters,
      h("h1", counted(all.length, "detector")),
      !few && searchBox(change),
      tallies(all, change),
    );
    map.update(few ? [] : all, matches);
    if (!rows.length) show(list, h("p.empty", "No detector matches."));
    else if (few)
      show(
        list,
        h(
          "div.cards",
          rows.map((row) => card(row, thumbnail(row))),
        ),
      );
    else
      show(
        list,
        listing(rows, () => change({ rows: view.rows + 4 * PAGE })),
      );
  }

  return { element: h("div", alarms, filters, map.element, list), update };
}

function searchBox(change) {
  const oninput = (event) => change({ search: event.target.value.trim().toLowerCase() });
  return h("input", {
    type: "search",
    placeholder: "Find a detector",
    "aria-label": "Find a detector",
    value: view.search,
    oninput,
  });
}

function tallies(rows, change) {
  const counts = {};
  for (const kind of rows.map(condition)) counts[kind] = (counts[kind] ?? 0) + 1;
  const tally = (kind) =>
    h(
      "button.tally",
      {
        "aria-pressed": String(view.only === kind),
        onclick: () => change({ only: view.only === kind ? null : kind }),
      },
      badge(kind, `${fixed(counts[kind] ?? 0)} ${kind}`),
    );
  return Object.keys(SIGNS)
    .filter((kind) => counts[kind] || kind === view.only)
    .map(tally);
}

function remark(row) {
  if (row.state === "offline") return row.reason;
  const name = (alarm) =>
    [alarm.kind, alarm.line, alarm.acknowledged && "(acknowledged)"].filter(Boolean).join(" ");
  const late = row.time && !isFresh(row) && `last result ${duration(live.now - row.time)} ago`;
  return [...row.alarms.map(name), late, row.held && "alarms held"].filter(Boolean).join(", ");
}

const driftIsFresh = (row) => isFresh(row) && row.line?.current !== false;

function card(row, pictures) {
  const figure = (label, fresh, value) =>
    h("div", h("dt", label), h("dd", reading(fresh || !row.time, value)));
  return h(
    `a.card.${condition(row)}`,
    { href: `#/detector/${row.name}`, "data-key": row.name },
    h("div.bar", h("h2", row.name), badge(condition(row))),
    pictures.spectrum,
    h(
      "dl.figures",
      figure("Rate", isFresh(row), `${significant(row.rate_cps, 4)} cps`),
      figure("Dead time", isFresh(row), `${fixed(row.dead_percent, 1)} %`),
      figure(`Drift ${row.line?.name ?? ""}`, driftIsFresh(row), driftText(row.line)),
    ),
    pictures.drift,
    remark(row) && h("p", remark(row)),
  );
}

function listing(rows, more) {
  const cells = (row) => [
    h("a", { href: `#/detector/${row.name}`, "data-key": row.name }, row.name),
    badge(condition(row)),
    reading(driftIsFresh(row) || !row.line, driftText(row.line)),
    gauge(row.line, driftIsFresh(row)),
    row.line?.name,
    reading(isFresh(row) || !row.time, significant(row.rate_cps, 4)),
    reading(isFresh(row) || !row.time, fixed(row.dead_percent, 1)),
    h("span.remark", remark(row)),
  ];
  const heads = [
    "Detector",
    "State",
    "Drift#",
    "Against limits",
    "Line",
    "Rate (cps)#",
    "Dead (%)#",
    "Remarks",
  ];
  return h(
    "section.listing",
    table(heads, rows.slice(0, view.rows).map(cells)),
    rows.length > view.rows &&
      h(
        "p.bar.quiet",
        `The worst ${view.rows} of ${fixed(rows.length)}.`,
        h("button", { onclick: more }, "Show more"),
      ),
  );
}
