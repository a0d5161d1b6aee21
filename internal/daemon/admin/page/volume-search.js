// Filters and sorts volumes.
import { labelsOf } from "./volume-facts.js";

/** @typedef {import("./api.js").Volume} Volume */

/** @type {Record<string, (v: Volume) => string[]>} */
const FIELDS = {
  name: (v) => [v.name],
  label: (v) => [...labelsOf(v), ...Object.keys(v.labels ?? {})],
  state: (v) => [v.state],
  owner: (v) => [v.owner],
  session: (v) => [v.holder ?? "", ...v.sessions.flatMap((s) => [s.initiator, s.address])],
};
// With its field named, a word must be the whole of these: a node "a" is part of too much.
const WHOLE = ["label", "state", "owner"];

/** @param {string} filter @returns {{field?: string, word: string}[]} */
function terms(filter) {
  return filter.toLowerCase().split(/\s+/).filter(Boolean).map((term) => {
    const field = Object.keys(FIELDS).find((name) => term.startsWith(`${name}:`));
    return { field, word: field ? term.slice(field.length + 1) : term };
  });
}

/** @param {Volume[]} volumes @param {string} filter */
export function matching(volumes, filter) {
  const tests = terms(filter).map(({ field, word }) => {
    const fields = field ? [FIELDS[field]] : Object.values(FIELDS);
    const fits = WHOLE.includes(field) ? (text) => text.split(/\s/)[0] === word : (text) => text.includes(word);
    return (v) => fields.some((textsOf) => textsOf(v).some((text) => fits(text.toLowerCase())));
  });
  return volumes.filter((v) => tests.every((test) => test(v)));
}

/** @param {import("./api.js").Session[]} sessions @param {string} filter Those that it has found come first. */
export function foundFirst(sessions, filter) {
  const words = terms(filter).filter(({ field }) => !field || field === "session");
  const score = (s) => words.filter(({ word }) => `${s.initiator} ${s.address}`.toLowerCase().includes(word)).length;
  return sessions.toSorted((a, b) => score(b) - score(a) || byText(a.initiator, b.initiator) || byText(a.address, b.address));
}

const byText = new Intl.Collator("en", { numeric: true }).compare;

/** @type {Record<string, (v: Volume) => string | number>} Texts sort up, and numbers down. */
export const ORDERS = {
  State: (v) => ["online", "waiting", "degraded", "offline"].indexOf(v.state),
  Name: (v) => v.name,
  IOPS: ({ activity }) => activity.read.iops + activity.write.iops,
  Bandwidth: ({ activity }) => activity.read.bandwidth + activity.write.bandwidth,
  Latency: ({ activity }) => Math.max(activity.read.p99, activity.write.p99),
  Used: (v) => v.used,
  Owner: (v) => v.owner,
  Sessions: (v) => v.sessions.length,
};

/** @param {Volume[]} volumes @param {string} order @param {boolean} reverse */
export function sorted(volumes, order, reverse) {
  const compare = (a, b) => (typeof a === "string" ? byText(a, b) : b - a) * (reverse ? -1 : 1);
  return volumes.toSorted((a, b) => compare(ORDERS[order](a), ORDERS[order](b)) || byText(a.name, b.name));
}
