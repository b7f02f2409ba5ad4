// Which counts are shown: the live ones, a stored period, or a saved count.

import { h, show } from "./dom.js";
import { clock, duration, posix } from "./format.js";
import { dateForm } from "./forms.js";

export const PERIODS = {
  hour: ["Last hour", { span_s: 3600 }],
  day: ["Last day", { span_s: 86400 }],
  week: ["Last week", { span_s: 604800 }],
};

/** `fixed` maps keys to [label, query]. `saved` is {counts, more, older()}. */
export function countsChooser(label, fixed, saved, changed) {
  const [menu, dates] = [h("select", { "aria-label": label }), h("div")];
  const chooser = { key: Object.keys(fixed)[0], query: {}, menu, dates, render, choose };

  function choose(key, query = fixed[key]?.[1] ?? { count: key }) {
    Object.assign(chooser, { key, query });
    if (key !== "dates") dates.replaceChildren();
    render();
    changed();
  }

  menu.onchange = () => {
    if (menu.value === "older") saved.older();
    else if (menu.value !== "dates") choose(menu.value);
    else dates.replaceChildren(dateForm((period) => choose("dates", period)));
  };

  function render() {
    const option = (value, text) => h("option", { value }, text);
    const count = ({ name, time, live_s: liveS, title }) =>
      option(name, `${clock(posix(time))}, ${duration(liveS)} ${title.slice(0, 40)}`);
    show(
      menu,
      Object.entries(fixed).map(([key, [text]]) => option(key, text)),
      option("dates", "Between dates…"),
      saved.counts.length > 0 &&
        h(
          "optgroup",
          { label: "Saved counts" },
          saved.counts.map(count),
          saved.more > 0 && option("older", "List older ones…"),
        ),
    );
    const wanted = dates.firstChild ? "dates" : chooser.key;
    if (menu.value !== wanted) menu.value = wanted;
  }

  return chooser;
}
