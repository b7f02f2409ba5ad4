// The frame around the pages: the header, the banner, and which page is shown.

import { alarmsPage, raisedAlarms } from "./alarms.js";
import { badge, SEVERITIES, SIGNS } from "./condition.js";
import { detectorPage } from "./detector.js";
import { h, show } from "./dom.js";
import { clock, fixed, zone } from "./format.js";
import { connect, live } from "./live.js";
import { overviewPage } from "./overview.js";
import { registerPage, samplePage } from "./register.js";
import { scanPage } from "./scan.js";
import { nextTheme, theme } from "./theme.js";

const byId = (id) => document.getElementById(id);

/** A page is {element, update(), close()?}. */
let page = null;
let route = null;
let pending = false;

function choosePage(kind, name, sample) {
  if (!live.detectors.size) return notice("The daemon is starting…");
  if (kind === "alarms") return alarmsPage();
  if (kind === "detector" && live.detectors.has(name)) return detectorPage(name);
  if (kind === "scan" && Object.hasOwn(live.scans, name)) return scanPage(name);
  if (kind === "samples" && Object.hasOwn(live.scans, name))
    return sample ? samplePage(name, decoded(sample)) : registerPage(name);
  return kind ? notice(`This station has no ${kind} ${name ?? "page"}.`) : overviewPage();
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

const notice = (text) => ({ element: h("p.empty", text), update() {} });

function header(alarms, here) {
  const link = (hash, ...content) =>
    h(
      "a",
      {
        href: `#/${hash}`,
        "aria-current": hash === here.replace(/^samples\/([^/]+).*/, "scan/$1") && "page",
      },
      content,
    );
  const worst = alarms[0] && SEVERITIES[Math.max(...alarms.map((alarm) => alarm.severity))];
  const scanLink = ([name, scan]) =>
    link(`scan/${name}`, `Scan ${name}`, scan.prompt && badge("warning", "asks"));
  const noBroker = live.connected && live.detectors.size > 0 && !live.broker_connected;
  return [
    h(
      "a.brand",
      { href: "#/" },
      h("img", { src: "static/icon.svg", alt: "" }),
      live.station ?? "mca-daq",
    ),
    h(
      "nav",
      link("", "Detectors"),
      link("alarms", "Alarms", worst && badge(worst, fixed(alarms.length))),
      Object.entries(live.scans).map(scanLink),
    ),
    h(
      "span.health",
      noBroker && badge("warning", `no broker, ${fixed(live.outbox)} waiting`),
      live.connected
        ? h("span.pulse", `● live ${clock(live.now)} ${zone()}`)
        : badge("offline", "not connected"),
      h(
        "button",
        { onclick: nextTheme, title: "Colours: automatic, light or dark" },
        `◐ ${theme()}`,
      ),
    ),
  ];
}

function render() {
  pending = false;
  const here = location.hash.replace(/^#\/?/, "");
  const [kind, name, sample] = here.split("/");
  show(byId("header"), header(raisedAlarms(), here));
  show(
    byId("banner"),
    live.lostSince &&
      h(
        "p",
        `⊘ No connection to the daemon since ${clock(live.lostSince)}. Nothing here is current. Trying again…`,
      ),
    live.connected &&
      live.preparing &&
      h(
        "p.notice",
        "… Acquiring, and preparing the analysis. Peaks and alarms will follow, from these counts too.",
      ),
  );
  document.body.classList.toggle("lost", !live.connected);
  document.body.classList.toggle("read-only", !live.commands);
  if (!live.connected) return;

  const exists = live.detectors.has(name) || Object.hasOwn(live.scans, name);
  const wanted = `${here} ${live.detectors.size > 0} ${exists}`;
  if (wanted !== route) {
    page?.close?.();
    [route, page] = [wanted, choosePage(kind, name, sample)];
    byId("page").replaceChildren(page.element);
    scrollTo(0, 0);
  }
  page.update();
}

/** A hidden tab draws nothing, but its title still tells of alarms. */
function changed() {
  const unseen = raisedAlarms().filter((alarm) => !alarm.acknowledged);
  const state = unseen.length ? `${SIGNS[SEVERITIES[unseen[0].severity]]} ${unseen.length} ` : "";
  document.title = `${live.connected ? state : "⊘ "}${live.station ?? ""} · mca-daq`;
  if (!pending) requestAnimationFrame(render);
  pending = true;
}

addEventListener("hashchange", changed);
addEventListener("themechange", changed);
connect(changed);
