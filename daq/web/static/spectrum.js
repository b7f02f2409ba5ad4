// The spectrum with its fits, and the table of its peaks.

import { get, refresher, url } from "./api.js";
import { isFresh, spectrumTime } from "./condition.js";
import { choice, h, menu, show, table, toggle } from "./dom.js";
import { clock, counted, duration, fixed, measured, posix, significant } from "./format.js";
import { axis, curve, plot, xRangeOf } from "./plot.js";
import { sharedScale } from "./scale.js";
import { colour } from "./theme.js";

const SOURCES = {
  window: ["Live window", {}],
  hour: ["Last hour", { span_s: 3600 }],
  day: ["Last day", { span_s: 86400 }],
  all: ["All stored", { stored: true }],
  stabilized: ["All, stabilised", { stabilized: true }],
};
const SUM_EVERY_S = 30;
const LABEL_PX = 15;

const view = { log: true, fits: true, markov: false };

export function spectrumPanel(name, rescaled) {
  const [bar, caption, peaks, problem] = [
    h("div.bar"),
    h("p.quiet"),
    h("div.peaks"),
    h("p.problem"),
  ];
  const scale = sharedScale();
  const path = `detectors/${name}/spectrum`;
  let [source, data, row, detail, yRange] = ["window", null, null, null, null];

  const chart = plot(
    "spectrum",
    () => data && figure(data, scale, yRange, chart.element.clientWidth),
    (zoom) => {
      const x = xRangeOf(zoom);
      if (x !== undefined) scale.zoom = x && x.map(scale.channel);
      if (scale.zoom && scale.zoom[1] - scale.zoom[0] < 2) scale.zoom = null;
      if (zoom["yaxis.autorange"]) yRange = null;
      else if ("yaxis.range[0]" in zoom) yRange = [zoom["yaxis.range[0]"], zoom["yaxis.range[1]"]];
      if (x !== undefined || zoom["yaxis.autorange"]) redraw();
    },
  );

  async function load() {
    data = await get(path, { ...SOURCES[source][1], fits: true, markov: view.markov });
    const first = !scale.channels;
    Object.assign(scale, { calibration: data.calibration, channels: data.counts.length });
    render();
    await chart.draw();
    if (first) rescaled();
  }
  const refresh = refresher(load, (text) => show(problem, text));

  function redraw() {
    render();
    chart.draw();
    rescaled();
  }

  function zoomTo(range) {
    [scale.zoom, yRange] = [range, null];
    redraw();
  }

  function controls() {
    const option = ([key, [label]]) => h("option", { value: key, selected: key === source }, label);
    const onchange = (event) => {
      [source, yRange] = [event.target.value, null];
      refresh.now();
    };
    const set = (target, key, then) => (value) => {
      target[key] = value;
      if (key === "log") yRange = null;
      then();
    };
    const file = (format) =>
      h(
        "a",
        { href: url(path, { ...SOURCES[source][1], format }), download: true },
        format.toUpperCase(),
      );
    return [
      h("h2.grows", "Spectrum"),
      h(
        "select",
        { "aria-label": "Counts to show", onchange },
        Object.entries(SOURCES).map(option),
      ),
      choice(
        "Vertical scale",
        [
          [true, "Log"],
          [false, "Linear"],
        ],
        view.log,
        set(view, "log", redraw),
      ),
      scale.calibration &&
        choice(
          "Unit",
          [
            [true, "keV"],
            [false, "Channels"],
          ],
          scale.wantsKev,
          set(scale, "wantsKev", redraw),
        ),
      toggle("Fits", view.fits, set(view, "fits", redraw)),
      toggle("Markov", view.markov, set(view, "markov", refresh.now)),
      data && menu("Download", ["spe", "n42", "csv"].map(file)),
    ];
  }

  function render() {
    show(bar, controls());
    const old = data?.time && !isFresh({ ...row, time: posix(data.time) });
    element.classList.toggle("old", Boolean(old));
    if (!data) return show(caption, "No data yet.");
    const total = data.counts.reduce((sum, count) => sum + count, 0);
    show(
      caption,
      old && h("strong", `Not current: as of ${clock(posix(data.time))}. `),
      `${fixed(total)} counts in ${duration(data.live_s)} live, since ${clock(posix(data.start))}. `,
      scale.zoom || yRange
        ? h("button", { onclick: () => zoomTo(null) }, "Reset zoom")
        : "Drag to zoom, or pick a peak.",
    );
    show(peaks, peakTable(data, detail, zoomTo));
  }

  function update(latestRow, latestDetail) {
    [row, detail] = [latestRow, latestDetail];
    const time = spectrumTime(row);
    if (time) refresh.follow(source === "window" ? time : `${!row.time} ${Math.floor(time / SUM_EVERY_S)}`);
    render();
  }

  const element = h("section", bar, problem, chart.element, caption, peaks);
  return { element, scale, update, close: chart.close };
}

function lineAt(peak, detail) {
  const near = ([, line]) => Math.abs(line.position - peak.position) < peak.fwhm / 2;
  return Object.entries(detail.lines).find(near)?.[0];
}

function peakTable({ peaks, calibration }, detail, zoomTo) {
  if (!peaks) return h("p.empty", "Peaks follow once the analysis is prepared.");
  if (!peaks.length) return h("p.empty", "No peaks found.");
  function cells(peak) {
    const kev = (error) => (error * peak.fwhm_kev) / peak.fwhm;
    const onclick = () => zoomTo([peak.position - 6 * peak.fwhm, peak.position + 6 * peak.fwhm]);
    const pick = (text) => h("button.link", { onclick, title: "Zoom to this peak" }, text);
    const position = measured(peak.position, peak.position_err);
    return [
      ...(calibration
        ? [
            pick(measured(peak.energy_kev, kev(peak.position_err))),
            position,
            measured(peak.fwhm_kev, kev(peak.fwhm_err)),
          ]
        : [pick(position), measured(peak.fwhm, peak.fwhm_err)]),
      measured(peak.area, peak.area_err),
      significant(peak.significance, 2),
      fixed(peak.chi2_ndf, 2),
      [lineAt(peak, detail), !peak.reliable && "▲ unreliable"].filter(Boolean).join(" "),
    ];
  }
  const places = calibration
    ? ["Energy (keV)#", "Position (ch)#", "FWHM (keV)#"]
    : ["Position (ch)#", "FWHM (ch)#"];
  return [
    table([...places, "Net area#", "Signif. (σ)#", "χ²/ndf#", "Line"], peaks.map(cells)),
    h(
      "small.quiet",
      `${counted(peaks.length, "peak")}. Errors are 1 σ of the fit${calibration ? ", without the calibration’s" : ""}.`,
    ),
  ];
}

const highest = (values) => values.reduce((most, value) => Math.max(most, value), 1);

/** The strongest peaks are labelled first, and no label covers another. */
function labels({ peaks = [], counts }, scale, widthPx) {
  const [low, high] = scale.range();
  const placed = [];
  for (const peak of [...peaks].sort((a, b) => b.significance - a.significance)) {
    const x = scale.x(peak.position);
    const crowded = placed.some(
      (other) => (Math.abs(other.x - x) / (high - low)) * widthPx < LABEL_PX,
    );
    if (x < low || x > high || crowded) continue;
    const top = highest(
      counts.slice(
        Math.max(Math.floor(peak.position - peak.fwhm / 4), 0),
        peak.position + peak.fwhm / 4 + 2,
      ),
    );
    const text = fixed(x, peak.fwhm < 0.01 * peak.position ? 1 : 0) + (peak.reliable ? "" : "?");
    placed.push({
      x,
      y: view.log ? Math.log10(top) : top,
      text,
      textangle: -90,
      yanchor: "bottom",
      yshift: 3,
      showarrow: false,
      font: { size: 11 },
    });
  }
  return placed;
}

function figure(data, scale, yRange, widthPx) {
  const x = data.counts.map((_, channel) => scale.x(channel));
  const [first, last] = scale.zoom ?? [0, x.length];
  const visible = (values) => values.slice(Math.max(Math.floor(first), 0), Math.ceil(last) + 1);
  const top = highest(visible(data.counts));
  const bottom = Math.max(
    0.6 * visible(data.counts).reduce((least, count) => Math.min(least, count), top),
    0.6,
  );
  const [floor, ceiling] = [Math.log10(bottom), Math.log10(top)];
  const fitted = view.log
    ? [floor, ceiling + 0.17 * Math.max(ceiling - floor, 0.5)]
    : [0, 1.18 * top];

  const traces = [
    curve(x, view.log ? data.counts.map((count) => count || 0.01) : data.counts, "data", {
      name: "counts",
      line: { shape: "hvh", width: 1 },
      customdata: data.counts,
      hoverinfo: "all",
      hovertemplate: `%{x:.1f}${scale.inKev() ? " keV, channel %{pointNumber}" : ""}: %{customdata}<extra></extra>`,
    }),
  ];
  if (view.fits) {
    const along = (pick) => (data.fits ?? []).flatMap((fit) => [...pick(fit), null]);
    const at = along((fit) => fit.model.map((_, index) => x[fit.first + index]));
    traces.push(
      curve(
        at,
        along((fit) => fit.model),
        "fit",
        { name: "fit", showlegend: true, line: { shape: "spline", width: 1.6 } },
      ),
      curve(
        at,
        along((fit) => fit.background),
        "quiet",
        { name: "background", showlegend: true, line: { dash: "dot" } },
      ),
    );
  }
  const markov = view.markov && data.log_invariant;
  const layout = {
    uirevision: "kept",
    hovermode: "x",
    showlegend: true,
    xaxis: axis(scale.title(), {
      range: scale.range(),
      uirevision: String(scale.range()),
      exponentformat: "none",
      anchor: markov ? "y2" : "y",
    }),
    yaxis: axis("Counts per channel", {
      type: view.log ? "log" : "linear",
      exponentformat: view.log ? "power" : "SI",
      range: yRange ?? fitted,
      uirevision: String(yRange ?? fitted),
      dtick: view.log && !yRange && ceiling - floor > 2 ? 1 : undefined,
      domain: [markov ? 0.3 : 0, 1],
    }),
    annotations: view.fits ? labels(data, scale, widthPx) : [],
  };
  if (markov) {
    traces.push(
      curve(visible(x), visible(markov), "markov", {
        name: "Markov ln u",
        showlegend: true,
        yaxis: "y2",
      }),
    );
    layout.yaxis2 = axis("ln u", { domain: [0, 0.26], fixedrange: true, exponentformat: "none" });
  }
  return { traces, layout };
}
