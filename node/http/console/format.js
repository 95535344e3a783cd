// Numbers as people read them.

const brief = (number) => number.toLocaleString("en", { maximumSignificantDigits: 3 });

export const count = (number) => number.toLocaleString("en");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (part) => `${Math.round(part * 100)}%`;
export const score = (number) => number.toLocaleString("en", { maximumSignificantDigits: 4 });
export const rate = (number) =>
  `${number.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 })}/s`;

export function bytes(size) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  for (; size >= 1024 && unit < units.length - 1; unit++) size /= 1024;
  return `${size < 100 ? brief(size) : Math.round(size)} ${units[unit]}`;
}

export function duration(seconds) {
  if (seconds === 0) return "0";
  if (seconds < 1e-3) return `${brief(seconds * 1e6)} µs`;
  return seconds < 1 ? `${brief(seconds * 1e3)} ms` : `${brief(seconds)} s`;
}

export function ago(millis) {
  const seconds = Math.max(0, (Date.now() - millis) / 1000);
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}
