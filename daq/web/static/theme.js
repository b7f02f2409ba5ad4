// Light or dark: the system's choice, unless the user has made one.

const THEMES = ["auto", "light", "dark"];
const system = matchMedia("(prefers-color-scheme: dark)");

// A browser may forbid storage altogether.
const storage = (() => {
  try {
    return localStorage;
  } catch {
    return {};
  }
})();
let stored = storage.theme ?? "auto";

export const theme = () => stored;

export const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export function nextTheme() {
  storage.theme = stored = THEMES[(THEMES.indexOf(stored) + 1) % THEMES.length];
  apply();
}

function apply() {
  const dark = theme() === "auto" ? system.matches : theme() === "dark";
  document.documentElement.classList.toggle("dark", dark);
  dispatchEvent(new Event("themechange"));
}

system.addEventListener("change", apply);
apply();
