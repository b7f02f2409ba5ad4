// Numbers and times as a physicist writes them.

export const NONE = "–";

export function fixed(value, decimals = 0) {
  if (value == null) return NONE;
  const [whole, fraction] = Math.abs(value).toFixed(decimals).split(".");
  const grouped = whole.length > 4 ? whole.replace(/\B(?=(\d{3})+$)/g, "\u202f") : whole;
  const negative = value < 0 && Number(value.toFixed(decimals)) !== 0;
  return (negative ? "−" : "") + grouped + (fraction ? `.${fraction}` : "");
}

const decimalsFor = (value, digits) =>
  value ? Math.min(Math.max(digits - 1 - Math.floor(Math.log10(Math.abs(value))), 0), 8) : 0;

export const significant = (value, digits = 3) => fixed(value, decimalsFor(value, digits));

/** The error to two digits, and the value to the same place. */
export function measured(value, error, signed = false) {
  if (value == null) return NONE;
  const decimals = error ? decimalsFor(Number(error.toPrecision(2)), 2) : decimalsFor(value, 4);
  const step = error >= 100 ? 10 ** (Math.floor(Math.log10(error)) - 1) : 0;
  if (step) [value, error] = [value, error].map((number) => step * Math.round(number / step));
  const sign = signed && Number(value.toFixed(decimals)) > 0 ? "+" : "";
  return sign + fixed(value, decimals) + (error ? `\u00a0±\u00a0${fixed(error, decimals)}` : "");
}

export function duration(seconds) {
  const s = Math.max(seconds, 0);
  if (s < 100) return `${fixed(s)}\u00a0s`;
  if (s < 6000) return `${fixed(s / 60)}\u00a0min`;
  return s < 172800 ? `${fixed(s / 3600, 1)}\u00a0h` : `${fixed(s / 86400, 1)}\u00a0d`;
}

export const posix = (iso) => Date.parse(iso) / 1000;

/** In the browser's zone, as "2031-05-06 14:03:20.000". */
export function local(posixS) {
  const shifted = posixS * 1000 - new Date(posixS * 1000).getTimezoneOffset() * 60000;
  return new Date(shifted).toISOString().slice(0, 23).replace("T", " ");
}

/** With the date only if it is not today's. */
export function clock(posixS) {
  const text = local(posixS);
  return text.slice(text.slice(0, 10) === local(Date.now() / 1000).slice(0, 10) ? 11 : 0, 19);
}

/** The browser's zone, in which the pages give every time. */
export const zone = () =>
  new Intl.DateTimeFormat("en", { timeZoneName: "short" }).formatToParts().at(-1).value;

/** A message of the daemon, with its times in that zone. */
export const localTimes = (text) =>
  text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (time) => clock(posix(time)));

export const sentence = (text) => text[0].toUpperCase() + text.slice(1);

export const counted = (number, noun) => `${fixed(number)} ${noun}${number === 1 ? "" : "s"}`;
