// The tables under the spectrum: its peaks, and the counts of a marked region.

import { h, table } from "./dom.js";
import { counted, fixed, measured, NONE, sentence, significant } from "./format.js";

export function lineAt(peak, detail) {
  const near = ([, line]) =>
    line.current && Math.abs(line.position - peak.position) < peak.fwhm / 2;
  return Object.entries(detail.lines).find(near)?.[0];
}

/** `action` is {label(line), pick(peak)}, or false where peaks cannot be used. */
export function peakTable(
  { peaks, calibration, live_s: liveS, net, remarks },
  detail,
  zoomTo,
  action,
) {
  if (!peaks) return h("p.empty", "Peaks follow once the analysis is prepared.");
  const missing = remarks.map((remark) => h("p.remarked", `▲ ${sentence(remark)}.`));
  if (!peaks.length) return [h("p.empty", "No peaks found."), missing];
  function cells(peak) {
    const kev = (error) => (error * peak.fwhm_kev) / peak.fwhm;
    const onclick = () => zoomTo(peak);
    const line = action && lineAt(peak, detail);
    const label = action && action.label(line);
    // Beside the peak's place, since a narrow screen hides the last columns.
    const mark = `${peak.reliable ? "" : "▲ "}${peak.asked ? "◆ " : ""}`;
    const pick = (text) => [mark, h("button.link", { onclick, title: "Zoom to this peak" }, text)];
    const position = measured(peak.position, peak.position_err);
    return [
      label ? h("button.link.command", { onclick: () => action.pick(peak) }, label) : line,
      ...(calibration
        ? [
            pick(measured(peak.energy_kev, kev(peak.position_err))),
            position,
            measured(peak.fwhm_kev, kev(peak.fwhm_err)),
          ]
        : [pick(position), measured(peak.fwhm, peak.fwhm_err)]),
      measured(peak.area, peak.area_err),
      liveS ? measured(peak.area / liveS, peak.area_err / liveS) : NONE,
      significant(net ? peak.area / peak.area_err : peak.significance, 2),
      fixed(peak.chi2_ndf, 2),
    ];
  }
  const places = calibration
    ? ["Energy (keV)#", "Position (ch)#", "FWHM (keV)#"]
    : ["Position (ch)#", "FWHM (ch)#"];
  return [
    table(["", ...places, "Net area#", "Net (cps)#", "Signif. (σ)#", "χ²/ndf#"], peaks.map(cells)),
    missing,
    h(
      "small.quiet",
      `${counted(peaks.length, "peak")}. Errors are 1 σ of the fit${calibration ? ", without the calibration’s" : ""}.`,
      peaks.some((peak) => !peak.reliable) && " ▲ is unsure: it may be an edge, a blend or noise.",
      peaks.some((peak) => peak.asked) && " ◆ was marked.",
      net && " Areas are less those of the background’s peaks, and errors include theirs.",
    ),
  ];
}

export function regionTable({ region, net }, scale) {
  const both = (key) => measured(region[key], region[`${key}_err`]);
  const span = (x, decimals) =>
    [region.first, region.last].map((at) => fixed(x(at), decimals)).join(" to ");
  const heads = ["Channels", "keV", "Gross counts#", "Net counts#", "Gross (cps)#", "Net (cps)#"];
  const cells = [
    span(Number, 0),
    scale.calibration ? span(scale.kev, 1) : NONE,
    ...["gross_counts", "net_counts", "gross_rate_cps", "net_rate_cps"].map(both),
  ];
  return [
    table(heads, [cells]),
    h(
      "small.quiet",
      "Net counts lie above a straight line through the channels on both sides.",
      net && " The background is subtracted from both.",
    ),
  ];
}
