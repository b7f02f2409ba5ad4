// Plotly, loaded on first use and dressed in the page's colours.

import { h } from "./dom.js";
import { colour } from "./theme.js";

let library;

function plotly() {
  library ??= new Promise((resolve, reject) => {
    const script = h("script", { src: "static/plotly.js" });
    script.onload = () => resolve(window.Plotly);
    script.onerror = () => {
      library = undefined;
      reject(new Error("The plotting library did not load."));
    };
    document.head.append(script);
  });
  return library;
}

/** Plotly reads tags in its labels. */
export const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

export const axis = (title, more = {}) => ({
  title: { text: title, standoff: 6, font: { size: 13 } },
  gridcolor: colour("grid"),
  linecolor: colour("border"),
  tickcolor: colour("border"),
  showline: true,
  mirror: true,
  ticks: "outside",
  zeroline: false,
  exponentformat: "power",
  ...more,
});

export const curve = (x, y, tint, more = {}) => ({
  x,
  y,
  mode: "lines",
  hoverinfo: "skip",
  showlegend: false,
  ...more,
  line: { color: colour(tint), width: 1.4, ...more.line },
});

/**
 * `figure()` gives {traces, layout}, or nothing while there is no data. `zoomed` hears of each
 * zoom that the user makes, and `clicked` of the x of each click.
 */
export function plot(kind, figure, zoomed, clicked) {
  const element = h(`div.plot.${kind}`);
  let [closed, listening] = [false, false];

  async function draw() {
    const Plotly = await plotly();
    const made = !closed && figure();
    if (!made) return;
    const layout = {
      margin: { l: 62, r: 12, t: 26, b: 44 },
      font: { family: getComputedStyle(element).fontFamily, size: 12, color: colour("text") },
      paper_bgcolor: colour("panel"),
      plot_bgcolor: colour("panel"),
      modebar: { bgcolor: "rgba(0,0,0,0)", color: colour("quiet"), activecolor: colour("text") },
      hoverlabel: { bgcolor: colour("panel"), font: { color: colour("text") } },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", bgcolor: "rgba(0,0,0,0)" },
      // On a touch screen a drag scrolls the page, until zooming is chosen.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      separators: ".\u202f",
      ...made.layout,
    };
    const buttons = [["zoom2d", "pan2d", "autoScale2d", "toImage"]];
    const config = {
      responsive: true,
      displaylogo: false,
      showTips: false,
      doubleClick: "autosize",
      modeBarButtons: buttons,
      toImageButtonOptions: { filename: kind, scale: 2 },
    };
    await Plotly.react(element, made.traces, layout, config);
    if (zoomed && !listening) element.on("plotly_relayout", zoomed);
    if (clicked && !listening) element.on("plotly_click", ({ points }) => clicked(points[0].x));
    listening = true;
  }

  function close() {
    closed = true;
    removeEventListener("themechange", draw);
    window.Plotly?.purge(element);
  }

  addEventListener("themechange", draw);
  return { element, draw, close };
}

/** The x range of a zoom: [low, high], null if it was undone, undefined if x was left alone. */
export function xRangeOf(zoom) {
  if (zoom["xaxis.autorange"]) return null;
  const range = zoom["xaxis.range"] ?? [zoom["xaxis.range[0]"], zoom["xaxis.range[1]"]];
  return range.includes(undefined) ? undefined : range;
}
