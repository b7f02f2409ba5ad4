// Builds and updates elements. Nothing here parses markup, so text stays text.

const SVG_TAGS = new Set(["svg", "path", "text"]);
const EVENTS = ["onclick", "onchange", "oninput", "onsubmit"];

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** h("td.number", {title: "…"}, children…); the attributes may be left out. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (EVENTS.includes(name)) element[name] = value;
    else if (value !== false && value != null)
      element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(rest));
  return element;
}

/** Make `parent` hold `children`, keeping what is there already: focus and clicks survive. */
export function show(parent, ...children) {
  const wanted = present(children).map((child) =>
    child instanceof Node ? child : new Text(child),
  );
  const existing = [...parent.childNodes];
  wanted.forEach((node, index) => {
    const old = existing[index];
    if (!old) parent.append(node);
    else if (!alike(old, node)) old.replaceWith(node);
    else if (node instanceof Text) old.data === node.data || (old.data = node.data);
    else patch(old, node);
  });
  for (const extra of existing.slice(wanted.length)) extra.remove();
}

const alike = (old, node) =>
  old.nodeName === node.nodeName && old.dataset?.key === node.dataset?.key;

function patch(old, node) {
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of EVENTS) if (old[name] || node[name]) old[name] = node[name];
  show(old, ...node.childNodes);
}

/** One of several, as a row of buttons. `options` are [value, label] pairs. */
export function choice(label, options, chosen, choose) {
  const button = ([value, text]) =>
    h(
      "button",
      { type: "button", "aria-pressed": String(value === chosen), onclick: () => choose(value) },
      text,
    );
  return h("span.choice", { role: "group", "aria-label": label }, options.map(button));
}

export const toggle = (label, on, set) =>
  h("button", { "aria-pressed": String(on), onclick: () => set(!on) }, label);

export function menu(label, ...items) {
  return h("details.menu", h("summary", label), h("div", items));
}

/** `heads` that end in "#" are of numbers. `rows` are arrays of cells. */
export function table(heads, rows) {
  const cell = (tag, index, content) =>
    h(heads[index].endsWith("#") ? `${tag}.number` : tag, content);
  const head = heads.map((text, index) => cell("th", index, text.replace(/#$/, "")));
  const row = (cells) =>
    h(
      "tr",
      cells.map((content, index) => cell("td", index, content)),
    );
  return h("div.scrolls", h("table", h("thead", h("tr", head)), h("tbody", rows.map(row))));
}

let toastTimer;

export function toast(text, failed = false) {
  const box = document.getElementById("toast");
  show(box, h(failed ? "p.failed" : "p", failed && "✕ ", text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => show(box), failed ? 10000 : 4000);
}

addEventListener("click", (event) => {
  for (const open of document.querySelectorAll("details.menu[open]")) {
    if (!open.firstChild.contains(event.target)) open.open = false;
  }
});
