// The overview, but for its volumes.
import { chart } from "./chart.js";
import { badge, element, note, rows, show, tile } from "./dom.js";
import { bandwidth, bytes, count, latency, percent, sum } from "./format.js";
import { prose } from "./prose.js";
import { SOURCES, bySource, hits, samples, total } from "./samples.js";
import { dirtyUnknown } from "./volume-facts.js";

/** @typedef {import("./api.js").Status} Status */

/** @param {Status} status */
function drawTiles({ reads, cache, volumes, members, pool }) {
  const sources = bySource(reads);
  const nodes = members.filter((m) => m.role === "node");
  const alive = (list) => list.filter((m) => m.state === "alive").length;
  const partOf = (part, whole) => [part, element("span", "of", ` of ${whole}`)];
  const dirty = bytes(sum(volumes.map((v) => v.write_back?.dirty_bytes ?? 0)));
  const unknown = volumes.filter(dirtyUnknown).length;
  show("tiles",
    tile("Reads from cache", percent(hits(sources), total(sources)), `of ${bytes(total(sources))} read`,
      sources.prefetched && `${percent(sources.prefetched, total(sources))} prefetched`),
    tile("Nodes alive", partOf(alive(nodes), nodes.length), count(alive(members) - alive(nodes), "volunteer")),
    tile("Volumes online", partOf(volumes.filter((v) => v.state === "online").length, volumes.length),
      count(sum(volumes.map((v) => v.sessions.length)), "session")),
    pool && tile("Pool free", bytes(pool.free), `of ${bytes(pool.size)}`, `${bytes(pool.provisioned)}${pool.limit ? ` of ${bytes(pool.limit)}` : ""} provisioned`),
    tile("RAM cache", bytes(cache.memory_used), `of ${bytes(cache.memory)}`),
    tile("SSD cache", cache.disk ? bytes(cache.disk_used) : "–", cache.disk ? `of ${bytes(cache.disk)}` : "not set up"),
    unknown ? tile("Dirty data", "unknown", `for ${count(unknown, "volume")}`, `${dirty} in the others`) : tile("Dirty data", dirty, "not yet on disk"));
}

/** @param {Status} status @param {boolean} stale */
function drawReads(status, stale) {
  const sources = bySource(status.reads);
  const rates = !stale && samples.at(-1)?.reads;
  show("sources", rows(Object.keys(SOURCES), String, {
    Source: (s) => element("span", `key ${s}`, SOURCES[s]),
    Now: (s) => (rates ? bandwidth(rates[s]) : "–"),
    Total: (s) => bytes(sources[s]),
    Share: (s) => percent(sources[s], total(sources)),
    Latency: (s) => latency(status.latency[s]),
  }));
  const series = Object.fromEntries(Object.keys(SOURCES).map((s) => [s, s]));
  show("chart", chart({ title: "Bytes read each second, by source", series, pick: (sample) => sample.reads, unit: bandwidth, least: 2 ** 20 }));
}

/** @param {Status} status */
function drawMembers({ members, leader }) {
  show("members", rows(members, (m) => `${m.role} ${m.name}`, {
    Name: (m) => m.name,
    State: (m) => [badge(m.state), note(m.draining && "draining")],
    Role: (m) => [m.role, m.role === "node" && m.name === leader ? "leader" : m.voter && "voter"].filter(Boolean).join(", "),
    Cache: (m) => [m.memory && bytes(m.memory), m.cache_role].filter(Boolean).join(", "),
    Address: (m) => m.portal || m.address,
    Domain: (m) => m.domain,
    Version: (m) => m.version,
  }));
}

/** @param {Status} status */
function drawBank({ bank: { accounts, levels, used, capacity, stripes, degraded_stripes: degraded } }) {
  show("bank-note", accounts.length
    ? `${bytes(used)} of ${bytes(capacity)} used, in ${count(stripes, "stripe")}; ${degraded} degraded.`
    : prose("No volunteers. Any machine can lend its RAM with `cardd volunteer`."));
  show("levels", rows(accounts.some((a) => a.present) ? levels : [], (l) => l.level, {
    Reliability: (l) => l.level,
    State: (l) => badge(l.met ? "met" : "not met"),
    Shards: (l) => `${l.data_shards} data + ${l.parity_shards} parity`,
    Survival: (l) => percent(l.survival, 1),
  }));
  show("accounts", rows(accounts, (a) => a.name, {
    Volunteer: (a) => a.name,
    State: (a) => [badge(a.present ? "present" : "away"), note(a.wrong_replies && `wrong replies: ${a.wrong_replies}`)],
    Used: (a) => `${bytes(a.used)} of ${bytes(a.memory)}`,
    "Loss rate": (a) => percent(a.loss_rate, 1),
    Promises: (a) => `${a.promises_kept} kept, ${a.promises_broken} broken`,
  }));
}

/** @param {Status} status @param {boolean} stale */
export function drawCluster(status, stale) {
  for (const part of [drawTiles, drawReads, drawMembers, drawBank]) part(status, stale);
}
