// Draws samples over time. Where there are none it leaves a gap.
import { element } from "./dom.js";
import { duration, sum } from "./format.js";
import { SPAN_SECONDS, now, samples } from "./samples.js";

/** @typedef {import("./samples.js").Values} Values */
/**
 * @typedef {object} Chart
 * @property {string} title
 * @property {Record<string, string>} series The class of each, by its name in the values.
 * @property {(sample: import("./samples.js").Sample) => Values | null | undefined} pick
 * @property {(n: number) => string} unit
 * @property {number} least The lowest top of the scale, which doubles from there.
 * @property {boolean} [lines] Otherwise the series are stacked areas.
 */

/** @param {Chart["pick"]} pick @returns {{time: number, values: Values}[][]} The stretches without a gap. */
function stretches(pick) {
  const all = [[]];
  for (const sample of samples) {
    const values = pick(sample);
    if (sample.afterGap || !values) all.push([]);
    if (values) all.at(-1).push({ time: sample.time, values });
  }
  return all.filter((stretch) => stretch.length);
}

/** @param {Chart} chart */
export function chart({ title, series, pick, unit, least, lines }) {
  const parts = stretches(pick);
  const end = now();
  const span = Math.min(SPAN_SECONDS, Math.max(30, end - (samples[0]?.time ?? end)));
  const height = ({ values }) => {
    const each = Object.keys(series).map((name) => values[name] ?? 0);
    return lines ? Math.max(...each) : sum(each);
  };
  const peak = least * 2 ** Math.ceil(Math.log2(Math.max(least, ...parts.flat().map(height)) / least));
  const shapes = parts.map((stretch) => {
    const points = (heights) => heights.map((h, i) => `${(100 - (100 * (end - stretch[i].time)) / span).toFixed(2)},${(100 - (100 * h) / peak).toFixed(2)}`);
    let floor = stretch.map(() => 0);
    return element("svg:g", "", Object.entries(series).map(([name, className]) => {
      const top = floor.map((h, i) => h + (stretch[i].values[name] ?? 0));
      if (lines) return element("svg:polyline", { class: className, points: points(top).join(" ") });
      const outline = [...points(top), ...points(floor).reverse()];
      floor = top;
      return element("svg:polygon", { class: className, points: outline.join(" ") });
    }));
  });
  return element("figure", "",
    element("div", "plot",
      element("div", "scale", [unit(peak), unit(peak / 2), "0"].map((mark) => element("span", "", mark))),
      element("svg:svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title }, shapes)),
    element("figcaption", "", element("span", "", `${duration(span)} ago`), element("span", "", "now")));
}
