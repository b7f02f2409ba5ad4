// The spectrum's panel: which counts, beside which others, and what is asked of them.

import { get, refresher, url } from "./api.js";
import { isFresh, spectrumTime } from "./condition.js";
import { countsChooser, PERIODS } from "./counts.js";
import { choice, h, menu, show, toggle } from "./dom.js";
import { clock, duration, fixed, posix } from "./format.js";
import { field, form, numberBox, numberIn, plainButton, row as fields } from "./forms.js";
import { lineAt, peakTable, regionTable } from "./peaks.js";
import { plot, xRangeOf } from "./plot.js";
import { sharedScale } from "./scale.js";
import { spectrumFigure } from "./spectrum-figure.js";

const SOURCES = {
  window: ["Live", {}],
  ...PERIODS,
  all: ["All stored", { stored: true }],
  stabilized: ["All, drift corrected", { stabilized: true }],
};
const OTHERS = { none: ["Compare with…", {}], ...PERIODS };
const SUM_EVERY_S = 30;
const LISTED = 100;
const AIMING_MS = 3000;
const MOST_ASKED = 20;

const view = { log: true, fits: true, markov: false };

/** `picks` is {label(), pick(peak, line)}: what a click on a peak does. */
export function spectrumPanel(name, rescaled, picks) {
  const [display, comparing, tools] = [h("span.bar"), h("span"), h("div.bar")];
  const [caption, problem] = [h("p.quiet"), h("p.problem")];
  const [regionForm, region, peaks] = [h("div"), h("div.region"), h("div.peaks")];
  const [scale, path] = [sharedScale(), `detectors/${name}`];
  const saved = { counts: [], more: 0, limit: LISTED, older };
  const asked = { subtract: false, peaks: [], region: null, marking: false, revision: 0 };
  let [data, row, detail, yRange] = [null, null, null, null];

  const reload = () => [render(), refresh.now()];
  const unzoomed = () => [(yRange = null), reload()];
  const source = countsChooser("Counts to show", SOURCES, saved, unzoomed);
  const other = countsChooser("Counts to compare with", OTHERS, saved, unzoomed);
  const chart = plot(
    "spectrum",
    () =>
      data && spectrumFigure(data, scale, { ...view, ...asked, yRange }, chart.element.clientWidth),
    zoomed,
    (x) => clicked(scale.channel(x)),
  );

  function zoomed(zoom) {
    const x = xRangeOf(zoom);
    if (x && asked.marking) return mark(x.map(scale.channel));
    if (x !== undefined) scale.zoom = x && x.map(scale.channel);
    if (scale.zoom && scale.zoom[1] - scale.zoom[0] < 2) scale.zoom = null;
    if (zoom["yaxis.autorange"]) yRange = null;
    else if ("yaxis.range[0]" in zoom) yRange = [zoom["yaxis.range[0]"], zoom["yaxis.range[1]"]];
    if (x !== undefined || zoom["yaxis.autorange"]) redraw();
  }

  function clicked(channel) {
    const off = (peak) => Math.abs(peak.position - channel) / Math.max(peak.fwhm, pixel());
    const [nearest] = (data.peaks ?? []).toSorted((a, b) => off(a) - off(b));
    if (nearest && off(nearest) < 1 && !asked.marking) pick(nearest);
  }

  /** In channels, with a finger's leeway. */
  const pixel = () =>
    (8 * (scale.zoom ? scale.zoom[1] - scale.zoom[0] : scale.channels)) / chart.element.clientWidth;

  // Channels of other counts may be of another gain.
  const canPick = () => source.key === "window";
  const pick = (peak) => (canPick() ? picks.pick(peak, lineAt(peak, detail)) : zoomTo(peak));

  function mark(range) {
    const within = (channel) => Math.min(Math.max(Math.round(channel), 1), scale.channels - 2);
    asked.region = range?.map(within).toSorted((a, b) => a - b);
    asked.revision += 1;
    if (!range) asked.marking = false;
    showRegionForm();
    reload();
  }

  function showRegionForm() {
    if (!asked.marking) return regionForm.replaceChildren();
    const unit = scale.inKev() ? "keV" : "channel";
    const box = (label, key, index) => {
      const value = asked.region && Number(scale.x(asked.region[index]).toFixed(1));
      return field(`${label} (${unit})`, numberBox(key, value));
    };
    function submit({ from, to }, button) {
      const typed = [from, to].map(numberIn);
      if (typed.includes(null)) throw new Error("Drag across the spectrum, or type both ends.");
      const [low, high] = typed.map(scale.channel);
      if (button?.value === "peak")
        asked.peaks = [...asked.peaks, (low + high) / 2].slice(-MOST_ASKED);
      mark([low, high]);
    }
    const content = fields(
      [box("From", "from", 0), box("To", "to", 1)],
      h("button", "Show counts"),
      h("button", { value: "peak" }, "Fit a peak here"),
      plainButton("Done", () => mark(null)),
    );
    regionForm.replaceChildren(form(content, submit));
  }

  async function load() {
    const withs = Object.entries(other.query).map(([key, value]) => [`with_${key}`, value]);
    try {
      data = await get(`${path}/spectrum`, {
        ...source.query,
        ...Object.fromEntries(withs),
        subtract: withs.length > 0 && asked.subtract,
        peak: asked.peaks.join() || null,
        region: asked.region?.join(),
        fits: true,
        markov: view.markov,
      });
    } catch (error) {
      element.classList.add("old"); // what is left on the screen is not what was chosen
      throw error;
    }
    const first = !scale.channels;
    Object.assign(scale, { calibration: data.calibration, channels: data.counts.length });
    show(problem);
    render();
    await chart.draw();
    if (first) rescaled();
  }
  const refresh = refresher(load, (text) => show(problem, text));

  async function loadSaved() {
    Object.assign(saved, await get(`${path}/counts`, { limit: saved.limit }));
    render();
  }
  const refreshSaved = refresher(loadSaved, () => {});

  function older() {
    saved.limit = Math.min(4 * saved.limit, 5000);
    refreshSaved.now();
  }

  function redraw() {
    render();
    chart.draw();
    rescaled();
  }

  function zoomTo(peak) {
    scale.zoom = peak && [peak.position - 6 * peak.fwhm, peak.position + 6 * peak.fwhm];
    yRange = null;
    redraw();
  }

  function displayControls() {
    const set = (target, key, then) => (value) => {
      target[key] = value;
      if (key === "log") yRange = null;
      if (key === "wantsKev") showRegionForm();
      then();
    };
    const href = (format) => url(`${path}/spectrum`, { ...source.query, format });
    const file = (format) => h("a", { href: href(format), download: true }, format.toUpperCase());
    const either = (label, yes, no, target, key) =>
      choice(
        label,
        [
          [true, yes],
          [false, no],
        ],
        target[key],
        set(target, key, redraw),
      );
    return [
      !data?.net && either("Vertical scale", "Log", "Linear", view, "log"),
      scale.calibration && either("Unit", "keV", "Channels", scale, "wantsKev"),
      toggle("Fits", view.fits, set(view, "fits", redraw)),
      toggle("Search curve", view.markov, set(view, "markov", refresh.now)),
      data && menu("Download", ["spe", "n42", "csv"].map(file)),
    ];
  }

  function toolButtons() {
    function setMarking(on) {
      asked.marking = on;
      if (!on) return mark(null);
      showRegionForm();
      redraw();
    }
    const forget = () => [(asked.peaks = []), reload()];
    return [
      toggle("Mark a region or a peak", asked.marking, setMarking),
      asked.peaks.length > 0 && h("button", { onclick: forget }, "Forget marked peaks"),
      (scale.zoom || yRange) && h("button", { onclick: () => zoomTo(null) }, "Reset zoom"),
      h(
        "span.quiet",
        asked.marking
          ? "Drag across the spectrum."
          : `Drag to zoom.${canPick() ? " Click a peak to use it." : ""}`,
      ),
    ];
  }

  function render() {
    source.render();
    other.render();
    show(display, displayControls());
    const modes = [
      [false, "Overlay"],
      [true, "Subtract"],
    ];
    const setMode = (subtract) => [(asked.subtract = subtract), unzoomed()];
    show(comparing, other.key !== "none" && choice("Comparison", modes, asked.subtract, setMode));
    const old = data?.time && !isFresh({ ...row, time: posix(data.time) });
    element.classList.toggle("old", Boolean(old || problem.textContent));
    if (!data) return show(caption, "No data yet.");
    show(
      caption,
      old && h("strong", `Not current: as of ${clock(posix(data.time))}. `),
      describe(data, source),
    );
    show(tools, toolButtons());
    show(region, data.region && regionTable(data, scale));
    const action = canPick() && { label: picks.label, pick };
    if (performance.now() > heldUntil) show(peaks, peakTable(data, detail, zoomTo, action));
  }

  // Faint peaks come and go, which would move another row under a pointer that is aiming.
  let heldUntil = 0;
  peaks.addEventListener("pointermove", () => (heldUntil = performance.now() + AIMING_MS));
  for (const type of ["click", "pointerleave"])
    peaks.addEventListener(type, () => (heldUntil = 0), { capture: true });

  function update(latestRow, latestDetail) {
    [row, detail] = [latestRow, latestDetail];
    const time = spectrumTime(row);
    const slowly = source.key !== "window" || (other.key !== "none" && !other.query.count);
    const everyS = source.key === "window" ? 5 : SUM_EVERY_S;
    if (time) refresh.follow(slowly ? `${!row.time} ${Math.floor(time / everyS)}` : time);
    refreshSaved.follow(Boolean(row.count));
    render();
  }

  async function open(count) {
    await loadSaved();
    source.choose(count);
  }

  const element = h(
    "section",
    h("div.bar", h("h2.grows", "Spectrum"), source.menu, other.menu, comparing, display),
    [source.dates, other.dates, problem, chart.element, caption, tools, regionForm, region, peaks],
  );
  return {
    element,
    scale,
    update,
    open,
    showLive: () => canPick() || source.choose("window"),
    close: chart.close,
  };
}

function describe(data, source) {
  const total = data.counts.reduce((sum, count) => sum + count, 0);
  const span = (each) =>
    `${duration(each.live_s)} live${each.start ? `, since ${clock(posix(each.start))}` : ""}`;
  const { other } = data;
  return [
    source.query.count && h("strong", "Saved count ", h("bdi", data.title), ". "),
    `${fixed(total)} counts in ${span(data)}. `,
    other && [
      `${data.net ? "Less" : "Beside"} ${span(other)}, scaled to the same live time. `,
      !other.by_energy && "Without energies, that is right only if the gain was the same. ",
      other.shared_percent >= 1 && `It includes ${fixed(other.shared_percent)} % of these counts.`,
    ],
  ];
}
