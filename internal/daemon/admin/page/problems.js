// The verdict, and each cause with its effects folded under it.
import { byId, element, show } from "./dom.js";
import { count } from "./format.js";
import { linkTo } from "./place.js";
import { prose } from "./prose.js";

const MAX_SHOWN = 5;

/** @param {string} tone @param {string} verdict */
export function drawVerdict(tone, verdict) {
  byId("health").className = `badge ${tone}`;
  show("health", verdict);
}

/** @param {import("./api.js").Status} status */
export function drawHealth({ quorum, problems }) {
  if (!quorum) drawVerdict("bad", "no quorum");
  else if (problems.length) drawVerdict("warn", count(problems.length, "warning"));
  else drawVerdict("good", "healthy");
}

/** @param {import("./api.js").Warning} w */
const keyOf = (w) => `${w.kind} ${w.node} ${w.volume}`;

/** @param {import("./api.js").Warning} w */
function sentence({ text, volume }) {
  const subject = `volume ${volume}`;
  if (!volume || !text.startsWith(subject)) return prose(text);
  return ["volume ", element("a", { href: linkTo({ volume }) }, volume), prose(text.slice(subject.length))];
}

/** @param {string} summary @param {Element[]} items */
const folded = (summary, items) => items.length > 0 && element("details", "", element("summary", "", summary), element("ul", "", items));

/** @param {import("./api.js").Status} status */
export function drawProblems({ problems }) {
  const items = problems.map((p) => element("li", { class: p.kind === "quorum" ? "bad" : "warn", "data-key": keyOf(p) },
    element("p", "", sentence(p)),
    folded(count(p.effects.length, "effect"), p.effects.map((w) => element("li", { "data-key": keyOf(w) }, sentence(w))))));
  const rest = items.splice(MAX_SHOWN);
  byId("warnings").hidden = !problems.length;
  show("warnings", items, rest.length > 0 && element("li", { class: "warn", "data-key": "rest" }, folded(count(rest.length, "more warning"), rest)));
}
