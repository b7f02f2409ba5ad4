// Calibrating: by naming the sources or by picking peaks, with the residuals shown first.

import { get, send } from "./api.js";
import { choice, h, show, table } from "./dom.js";
import { fixed, measured, sentence, significant } from "./format.js";
import { field, form, numberBox, numberIn, plainButton, row } from "./forms.js";

const WAYS = [
  ["sources", "Name the source"],
  ["points", "Pick peaks"],
];

export function calibrateTask({ name, done }) {
  const [ways, outcome, points] = [h("div"), h("div"), h("div")];
  const [sources, picking] = [h("div.chips"), h("div")];
  let [way, edits] = ["sources", 0];

  function edited() {
    edits += 1;
    outcome.replaceChildren();
  }

  function choose(chosen) {
    way = chosen;
    [sources.hidden, picking.hidden] = [way !== "sources", way !== "points"];
    show(ways, choice("How to calibrate", WAYS, way, choose));
    edited();
  }

  function addPoint(channel) {
    const energy = numberBox("energy");
    const remove = () => [point.remove(), edited()];
    const point = row(
      field("Channel", numberBox("channel", channel?.toFixed(2))),
      field("Energy (keV)", energy),
      plainButton("Remove", remove),
    );
    points.append(point);
    choose("points");
    energy.focus({ preventScroll: true });
  }

  function request() {
    if (way === "sources") {
      const ticked = [...sources.querySelectorAll(":checked")].map((box) => box.value);
      if (!ticked.length) throw new Error("Tick each source that is at the detector.");
      return { detector: name, sources: ticked };
    }
    const pairs = [...points.children].map((point) =>
      [...point.querySelectorAll("input")].map(numberIn),
    );
    if (!pairs.length || pairs.flat().includes(null))
      throw new Error("Pick one peak or more, and type the energy of each.");
    return { detector: name, points: pairs };
  }

  async function check() {
    edited();
    const [asked, edit] = [request(), edits];
    const proposal = await send("calibrate", { ...asked, preview: true });
    const apply = async () => done("Calibrated.", await send("calibrate", asked));
    if (edit === edits)
      outcome.append(form([residuals(proposal), row(h("button.primary", "Apply"))], apply));
  }

  const chip = (source) => h("label", h("input", { type: "checkbox", value: source }), source);
  get("").then(
    (index) => sources.append(...index.sources.map(chip)),
    (error) => show(sources, error.message),
  );
  picking.append(
    h("p.quiet", "Click a peak in the spectrum or in its table, and type its energy."),
    points,
    row(plainButton("Type a channel", () => addPoint())),
  );
  const asking = form([sources, picking, row(h("button.primary", "Show residuals"))], check);
  asking.oninput = edited;
  choose(way);
  return {
    title: "Calibrate",
    content: [ways, asking, outcome],
    pick: (peak) => addPoint(peak.position),
  };
}

function residuals({ calibration, residuals: rows, remarks }) {
  const powers = ["", " × channel", " × channel²"];
  const terms = calibration.map((term, power) => term && `${term.toPrecision(6)}${powers[power]}`);
  const cells = (each) => [
    fixed(each.energy_kev, 2),
    measured(each.residual_kev, each.residual_kev_err, true),
    fixed(each.position, 2),
    significant(each.fwhm_kev),
    each.source,
  ];
  const heads = ["Energy (keV)#", "Residual (keV)#", "Channel#", "FWHM (keV)#", "Source"];
  return [
    h("p", `keV = ${terms.filter(Boolean).join(" + ").replaceAll("+ -", "− ")}`),
    table(heads, rows.map(cells)),
    remarks.map((remark) => h("p.remarked", `▲ ${sentence(remark)}.`)),
  ];
}
