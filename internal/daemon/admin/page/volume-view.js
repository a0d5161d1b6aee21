// The view of one volume.
import { get } from "./api.js";
import { chart } from "./chart.js";
import { badge, element, rows, show, tile } from "./dom.js";
import { amount, bandwidth, bytes, latency, moment, percent } from "./format.js";
import { linkTo } from "./place.js";
import { prose } from "./prose.js";
import { SOURCES, bySource, hits, now, total } from "./samples.js";
import { labelLinks, owner, state, uncounted, used, writes } from "./volume-facts.js";
import { foundFirst } from "./volume-search.js";

/** @typedef {import("./api.js").Volume} Volume */
/** @typedef {import("./dom.js").Content} Content */

const BACKUPS_POLL_SECONDS = 15;
/** @type {{id?: string, asked?: number, list?: any[], remark?: string}} */
let backups = {};

/** @param {Volume} v The next drawing shows the answer. */
async function refreshBackups(v) {
  if (backups.id !== v.id) backups = { id: v.id, asked: 0, list: [], remark: "Asking the store…" };
  const own = backups;
  if (now() - own.asked < BACKUPS_POLL_SECONDS) return;
  own.asked = Infinity;
  try {
    Object.assign(own, { list: await get(`v1/status/backups/${encodeURIComponent(v.name)}`, 40), remark: "None." });
  } catch (error) {
    Object.assign(own, { list: [], remark: error.status ? error.message : "Unknown: the node does not answer." });
  }
  own.asked = now();
}

/** @param {string} title @param {...Content} content */
const section = (title, ...content) => element("section", { "data-key": title }, element("h2", "", title), content);

/** @param {string} title @param {Content} content @param {string} otherwise */
const listing = (title, content, otherwise) => section(title, content ? element("table", "cards", content) : element("p", "note", prose(otherwise)));

/** @param {Volume} v */
function charts(v) {
  const pick = ({ volumes }) => (volumes.has(v.id) ? volumes.get(v.id) : {});
  const names = { read: "Reads", write: "Writes", ...SOURCES };
  const one = (title, series, options) => section(title, chart({ title, series, pick, ...options }),
    element("p", "legend", Object.values(series).map((name) => element("span", `key ${name}`, names[name]))));
  return element("div", "charts",
    one("IOPS", { readIOPS: "read", writeIOPS: "write" }, { unit: amount, least: 10 }),
    one("Bandwidth", { readBytes: "read", writeBytes: "write" }, { unit: bandwidth, least: 2 ** 20 }),
    one("Latency, p99", { readP99: "read", writeP99: "write" }, { unit: latency, least: 250e-6, lines: true }),
    one("Reads by source", Object.fromEntries(Object.keys(SOURCES).map((s) => [s, s])), { unit: bandwidth, least: 2 ** 20 }));
}

/** @param {Volume} v */
function tiles(v) {
  const sources = bySource(v.activity.sources);
  const exclusive = v.attach === "exclusive";
  return element("dl", "tiles facts",
    tile("State", state(v)),
    tile("Owner", owner(v)),
    tile("Used", used(v)),
    tile("Writes", writes(v)),
    tile("Attach", exclusive ? "exclusive" : "shared", exclusive && (v.holder ? ["held by ", element("span", "session", v.holder)] : "free")),
    v.evicted?.length > 0 && tile("Evicted", String(v.evicted.length), element("span", "session", v.evicted.join(", "))),
    tile("Reads from cache", percent(hits(sources), total(sources)), sources.prefetched && `${percent(sources.prefetched, total(sources))} prefetched`));
}

/** @param {Volume} v */
function activity(v) {
  const kinds = Object.entries({ Reads: v.activity.read, Writes: v.activity.write, Flushes: v.activity.flush, Unmaps: v.activity.unmap });
  return section("Activity, over all nodes", uncounted(v), element("table", "cards", rows(kinds.filter(([, t]) => t), ([name]) => name, {
    Commands: ([name]) => name,
    IOPS: ([, t]) => amount(t.iops),
    Bandwidth: ([, t]) => bandwidth(t.bandwidth),
    p50: ([, t]) => latency(t.p50),
    p99: ([, t]) => latency(t.p99),
    "Queue depth": ([, t]) => amount(t.queue_depth),
    Throttled: ([, t]) => amount(t.throttled),
    "Errors a second": ([, t]) => amount(t.errors),
  })));
}

/** @param {Volume} v */
function lists(v) {
  return [
    listing("Sessions", rows(foundFirst(v.sessions, ""), (s) => `${s.node} ${s.address}`, {
      Initiator: (s) => element("div", "session", s.initiator),
      From: (s) => s.address,
      "Through node": (s) => s.node,
    }), "None."),
    listing("Snapshots", rows(v.snapshots.toReversed(), (s) => s.name, {
      Name: (s) => s.name,
      Taken: (s) => moment(s.created),
      Size: (s) => bytes(s.size),
      By: (s) => (s.scheduled && "a schedule") || (s.automatic && "a clone") || "hand",
    }), "None."),
    listing("Backups", rows(backups.list.toReversed(), (b) => b.snapshot, {
      Snapshot: (b) => b.snapshot,
      State: (b) => badge(b.damaged ? "damaged" : "whole"),
      Taken: (b) => moment(b.taken),
      Size: (b) => bytes(b.size),
      "Added to the store": (b) => bytes(b.stored),
      By: (b) => (b.scheduled ? "a schedule" : "hand"),
    }), backups.remark),
  ];
}

/** @param {import("./api.js").Status} status @param {string} name */
export function drawVolume({ volumes }, name) {
  const v = volumes.find((candidate) => candidate.name === name);
  if (v) refreshBackups(v);
  const origin = v && ((v.source && `, a clone of ${v.source}`) || (v.restored_from && `, restored from ${v.restored_from}`));
  show("volume",
    element("div", "title",
      element("a", { href: linkTo({ volume: "" }) }, "← All volumes"),
      element("h2", { id: "volume-name", tabindex: -1 }, `Volume ${name}`),
      element("p", "note", v ? [v.target, origin, v.labels && " · ", labelLinks(v)] : "There is no such volume.")),
    v && [tiles(v), charts(v), activity(v), lists(v)]);
}
