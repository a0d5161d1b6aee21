// The last minutes of activity, as this page has seen them.
import { sum } from "./format.js";

/** An answer that comes later than this after the one before leaves a gap. */
export const STALE_SECONDS = 3.5;
export const SPAN_SECONDS = 300;
export const SOURCES = { ram: "RAM", prefetched: "Prefetched", ssd: "SSD", peer: "Peer", volunteer: "Volunteer", disk: "Disk" };

/** @typedef {Record<string, number>} Values */
/** @typedef {{time: number, afterGap: boolean, reads?: Values, volumes: Map<string, Values | null>}} Sample Idle volumes are left out, and null is unknown. */

/** @type {Sample[]} Oldest first. */
export const samples = [];
/** @type {{time: number, reads: Values} | null} */
let previous = null;

/** Seconds on a clock that runs on while the computer sleeps. */
export const now = () => Date.now() / 1000;

/** @param {import("./api.js").Reads} reads @returns {Values} In it RAM lacks what was prefetched, so the sources add up. */
export const bySource = ({ prefetched = 0, ...reads }) => ({ ...reads, prefetched, ram: Math.max(0, reads.ram - prefetched) });

/** @param {Values} sources */
export const total = (sources) => sum(Object.values(sources));

/** @param {Values} sources */
export const hits = (sources) => total(sources) - sources.disk - sources.prefetched;

/** @param {import("./api.js").Volume} volume */
const valuesOf = ({ activity: { read, write, sources } }) => ({
  readIOPS: read.iops, writeIOPS: write.iops, readBytes: read.bandwidth, writeBytes: write.bandwidth, readP99: read.p99, writeP99: write.p99,
  ...bySource(sources),
});

/** @param {import("./api.js").Status} status */
export function record(status) {
  const time = now();
  const reads = bySource(status.reads);
  // Counters start again when the node does.
  const afterGap = !previous || time <= previous.time || time - previous.time > STALE_SECONDS || total(reads) < total(previous.reads);
  const rate = (source) => [source, Math.max(0, reads[source] - previous.reads[source]) / (time - previous.time)];
  const volumes = new Map();
  for (const v of status.volumes) {
    if (v.activity.read.iops || v.activity.write.iops) volumes.set(v.id, valuesOf(v));
    else if (v.uncounted?.includes(v.owner)) volumes.set(v.id, null);
  }
  samples.push({ time, afterGap, volumes, reads: afterGap ? undefined : Object.fromEntries(Object.keys(SOURCES).map(rate)) });
  while (time - samples[0].time > SPAN_SECONDS) samples.shift();
  previous = { time, reads };
}

/** Says that a poll has failed. */
export function interrupt() {
  previous = null;
}
