// Puts numbers into words.

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

/** @param {number} part @param {number} whole */
export const percent = (part, whole) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : "–");

/** @param {number} n @param {string} noun */
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

/** @param {number} n */
export const amount = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 1 : 0 });

/** @param {number} n */
export function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let unit = 0;
  for (; n >= 1024; unit++) n /= 1024;
  return `${Number(n.toFixed(n < 100 && unit ? 1 : 0))} ${units[unit]}`;
}

/** @param {number} n */
export const bandwidth = (n) => `${bytes(n)}/s`;

/** @param {number} [seconds] Zero means that none was measured. */
export function latency(seconds) {
  if (!seconds) return "–";
  return seconds < 1e-3 ? `${Math.round(seconds * 1e6)} µs` : `${(seconds * 1e3).toFixed(1)} ms`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** @param {string} time In RFC 3339. The Swedish form is ISO's, in the local zone. */
export const moment = (time) => new Date(time).toLocaleString("sv");
