// What the list of volumes and the view of one both say.
import { badge, element, note } from "./dom.js";
import { bytes, count, duration } from "./format.js";
import { linkTo } from "./place.js";
import { prose } from "./prose.js";

/** @typedef {import("./api.js").Volume} Volume */

/** @param {Volume} v */
export const labelsOf = (v) => Object.entries(v.labels ?? {}).map(([key, value]) => `${key}=${value}`);

/** @param {Volume} v Each label leads to the volumes that share it. */
export const labelLinks = (v) =>
  labelsOf(v).map((label) => element("a", { class: "label", href: linkTo({ volume: "", page: "", filter: `label:${label}` }) }, label));

/** @param {Volume} v */
export const state = (v) => [badge(v.state), note(prose(v.reason) || (v.restoring && "restoring"))];

/** @param {Volume} v */
export const owner = (v) => [v.owner || (v.read_only ? "any node" : "none"), note(v.pinned && "pinned")];

/** @param {Volume} v */
export const used = (v) => [v.used_unknown ? "unknown" : bytes(v.used), note(`of ${bytes(v.size)}`)];

/** @param {Volume} v */
export const uncounted = (v) => note(v.uncounted?.length && `without ${v.uncounted.join(", ")}`);

/** @param {Volume} v Only an owner that has it open knows of its journal. */
export const dirtyUnknown = (v) => v.write_back?.unknown || (v.write === "back" && !v.write_back && !v.read_only);

/** @param {Volume} v */
export function writes(v) {
  const journal = v.write_back;
  if (v.read_only) return "read-only";
  if (dirtyUnknown(v)) return ["write-back", note("dirty data unknown")];
  if (!journal) return "write-through";
  const backlog = journal.drain_seconds >= 1 ? `, ${duration(journal.dirty_seconds)} old, ${duration(journal.drain_seconds)} to drain` : "";
  const dirty = note(`${bytes(journal.dirty_bytes)} dirty${backlog}`);
  if (!journal.active) return ["write-through for now", journal.dirty_bytes > 0 && dirty, note(prose(journal.reason))];
  return ["write-back", dirty, note(journal.alone ? "only on its owner" : `survives the owner and ${count(journal.tolerance, "holder")}`)];
}
