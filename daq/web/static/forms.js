// Forms. Each is built once and never redrawn, so that what is being typed stays.

import { h, show } from "./dom.js";
import { local } from "./format.js";

export const field = (label, control) => h("label", label, control);

export const textBox = (name, value, more = {}) =>
  h("input", { name, value, autocomplete: "off", ...more });

/** Text, since a number field drops a decimal comma without a word. */
export const numberBox = (name, value, placeholder) =>
  textBox(name, value, { inputmode: "decimal", placeholder });

export const select = (name, options, chosen) =>
  h(
    "select",
    { name },
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
  );

/** Null if nothing is typed. Throws if it is no number. */
export function numberIn(box) {
  const text = box.value.trim();
  if (!text) return null;
  if (/^[1-9]\d{0,2},\d{3}$/.test(text))
    throw new Error(`“${text}” could be read in two ways. Use a point for decimals, and no comma.`);
  const number = Number(text.replace(",", "."));
  if (!Number.isFinite(number)) throw new Error(`“${text}” is not a number.`);
  return number;
}

/** `submit(elements, button)` may throw, and the form then says why. */
export function form(content, submit) {
  const problem = h("p.problem", { role: "alert" });
  async function onsubmit(event) {
    event.preventDefault();
    show(problem);
    try {
      await submit(event.target.elements, event.submitter);
    } catch (error) {
      show(problem, error.message);
    }
  }
  return h("form", { onsubmit }, content, problem);
}

export const row = (...content) => h("div.bar.fields", content);
export const plainButton = (label, onclick) => h("button", { type: "button", onclick }, label);

/** From and to, in the browser's zone. `chosen` gets {since, until}. */
export function dateForm(chosen) {
  const now = Date.now() / 1000;
  const box = (name, posixS) =>
    h("input", {
      name,
      type: "datetime-local",
      required: true,
      value: local(posixS).slice(0, 16).replace(" ", "T"),
    });
  const fields = [field("From", box("since", now - 86400)), field("To", box("until", now + 60))];
  return form(row(fields, h("button", "Show")), (boxes) => {
    const [since, until] = [boxes.since, boxes.until].map((each) => new Date(each.value));
    if (since >= until) throw new Error("The period must end after it begins.");
    chosen({ since: since.toISOString(), until: until.toISOString() });
  });
}
