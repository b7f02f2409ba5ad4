// Light or dark: the system's choice, unless the user has made one.

const THEMES = ["auto", "light", "dark"];
const system = matchMedia("(prefers-color-scheme: dark)");

export const theme = () => localStorage.getItem("theme") ?? "auto";

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export function nextTheme() {
  localStorage.setItem("theme", THEMES[(THEMES.indexOf(theme()) + 1) % THEMES.length]);
  apply();
}

function apply() {
  const dark = theme() === "auto" ? system.matches : theme() === "dark";
  document.documentElement.classList.toggle("dark", dark);
  dispatchEvent(new Event("themechange"));
}

system.addEventListener("change", apply);
apply();
