// Polls /v1/status and draws it. Text enters the page only as text nodes.
"use strict";

const POLL_MS = 1000;
const MAX_SAMPLES = 300;
const MAX_VOLUMES = 100;
const MAX_SESSIONS = 4;
const SOURCES = { ram: "RAM", ssd: "SSD", peer: "Peer", volunteer: "Volunteer", disk: "Disk" };
const TONES = { online: "good", alive: "good", met: "good", present: "good", waiting: "warn", degraded: "warn", left: "warn", away: "warn" };

const samples = []; // {time, rates}, oldest first
let previous = null; // {time, reads}
let status = null;

const byId = (id) => document.getElementById(id);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const percent = (part, whole) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : "–");
const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
const badge = (state) => element("span", `badge ${TONES[state] ?? "bad"}`, state);
const note = (text) => (text ? element("small", "", text) : "");

function element(tag, className, ...children) {
  const e = document.createElement(tag);
  if (className) e.className = className;
  e.append(...children.flat().map((child) => child ?? ""));
  return e;
}

function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let unit = 0;
  for (; n >= 1024; unit++) n /= 1024;
  return `${Number(n.toFixed(n < 100 && unit ? 1 : 0))} ${units[unit]}`;
}

function latency(seconds) {
  if (!seconds) return "–";
  return seconds < 1e-3 ? `${Math.round(seconds * 1e6)} µs` : `${(seconds * 1e3).toFixed(1)} ms`;
}

// replace leaves unchanged content alone, so that a selection in it lasts.
function replace(id, ...children) {
  const target = byId(id);
  const next = element(target.tagName, "", ...children);
  if (next.innerHTML !== target.innerHTML) target.replaceChildren(...next.childNodes);
}

function table(id, items, columns) {
  if (!items.length) return replace(id);
  const head = element("tr", "", Object.keys(columns).map((label) => element("th", "", label)));
  const rows = items.map((item) =>
    element("tr", "", Object.entries(columns).map(([label, content]) => {
      const cell = element("td", "", content(item));
      cell.dataset.label = label;
      return cell;
    })));
  replace(id, element("thead", "", head), element("tbody", "", rows));
}

function record(reads) {
  const time = performance.now() / 1000;
  if (previous && time > previous.time) {
    // Counters start again when the node does.
    const rate = (source) => Math.max(0, reads[source] - previous.reads[source]) / (time - previous.time);
    samples.push({ time, rates: Object.fromEntries(Object.keys(SOURCES).map((s) => [s, rate(s)])) });
    if (samples.length > MAX_SAMPLES) samples.shift();
  }
  previous = { time, reads };
}

function drawChart() {
  const end = samples.at(-1)?.time ?? 0;
  const span = Math.max(30, end - (samples[0]?.time ?? 0));
  const peak = 2 ** Math.ceil(Math.log2(Math.max(2 ** 20, ...samples.map((s) => sum(Object.values(s.rates))))));
  let floor = samples.map(() => 0);
  const points = (heights) => heights.map((h, i) => `${100 - (100 * (end - samples[i].time)) / span},${100 - (100 * h) / peak}`);
  byId("chart").replaceChildren(...Object.keys(SOURCES).map((source) => {
    const top = floor.map((h, i) => h + samples[i].rates[source]);
    const area = document.createElementNS(byId("chart").namespaceURI, "polygon");
    area.setAttribute("class", source);
    area.setAttribute("points", [...points(top), ...points(floor).reverse()].join(" "));
    floor = top;
    return area;
  }));
  replace("peak", `${bytes(peak)}/s`);
  replace("half", `${bytes(peak / 2)}/s`);
  replace("span", span < 120 ? `${Math.round(span)} s ago` : `${Math.round(span / 60)} min ago`);
}

function drawReads() {
  const total = sum(Object.values(status.reads));
  table("sources", Object.keys(SOURCES), {
    Source: (s) => element("span", `key ${s}`, SOURCES[s]),
    Now: (s) => `${bytes(samples.at(-1)?.rates[s] ?? 0)}/s`,
    Total: (s) => bytes(status.reads[s]),
    Share: (s) => percent(status.reads[s], total),
    Latency: (s) => latency(status.latency[s]),
  });
  drawChart();
}

function drawTiles() {
  const { reads, cache, volumes, members } = status;
  const total = sum(Object.values(reads));
  const nodes = members.filter((m) => m.role === "node");
  const alive = (list) => list.filter((m) => m.state === "alive").length;
  const tile = (label, value, detail) => element("div", "", element("dt", "", label), element("dd", "", value, note(detail)));
  replace("tiles",
    tile("Reads from cache", percent(total - reads.disk, total), `of ${bytes(total)} read`),
    tile("Nodes alive", `${alive(nodes)} of ${nodes.length}`, count(alive(members) - alive(nodes), "volunteer")),
    tile("Volumes online", `${volumes.filter((v) => v.state === "online").length} of ${volumes.length}`,
      count(sum(volumes.map((v) => v.sessions.length)), "session")),
    tile("RAM cache", bytes(cache.memory_used), `of ${bytes(cache.memory)}`),
    tile("SSD cache", cache.disk ? bytes(cache.disk_used) : "–", cache.disk ? `of ${bytes(cache.disk)}` : "not set up"),
    tile("Dirty data", bytes(sum(volumes.map((v) => v.write_back?.dirty_bytes ?? 0))), "not yet on disk"));
}

function writes(volume) {
  const journal = volume.write_back;
  if (volume.read_only) return "read-only";
  if (!journal) return "write-through";
  if (!journal.active) return ["write-through for now", note(journal.reason)];
  const backlog = journal.drain_seconds >= 1 ? `, ${Math.round(journal.dirty_seconds)} s old, ${Math.round(journal.drain_seconds)} s to drain` : "";
  const tolerance = journal.alone ? "only on its owner" : `survives the owner and ${count(journal.tolerance, "holder")}`;
  return ["write-back", note(`${bytes(journal.dirty_bytes)} dirty${backlog}`), note(tolerance)];
}

function sessions(volume) {
  const more = volume.sessions.length - MAX_SESSIONS;
  const shown = volume.sessions.slice(0, MAX_SESSIONS).map((s) =>
    element("div", "session", s.initiator, note(`from ${s.address} through ${s.node}`)));
  return [...shown, note(more > 0 && `and ${more} more`)];
}

function drawVolumes() {
  const filter = byId("filter").value.trim().toLowerCase();
  const found = status.volumes
    .filter((v) => `${v.name} ${v.owner}`.toLowerCase().includes(filter))
    .sort((a, b) => (a.state === "online") - (b.state === "online"));
  byId("filter").hidden = status.volumes.length <= 10 && !filter;
  table("volumes", found.slice(0, MAX_VOLUMES), {
    Name: (v) => [v.name, note(v.source && `clone of ${v.source}`)],
    State: (v) => [badge(v.state), note(v.reason || (v.restoring && "restoring"))],
    Size: (v) => [bytes(v.size), note(v.snapshots.length && count(v.snapshots.length, "snapshot"))],
    Owner: (v) => [v.owner || (v.read_only ? "any node" : "none"), note(v.pinned && "pinned")],
    Writes: writes,
    Sessions: sessions,
  });
  let remark = "";
  if (!found.length) remark = filter ? "No volume matches." : "None yet. Make one with: cardd volume create NAME --size SIZE";
  if (found.length > MAX_VOLUMES) remark = `The first ${MAX_VOLUMES} of ${found.length}. Filter to find the others.`;
  replace("volumes-note", remark);
}

function drawMembers() {
  table("members", status.members, {
    Name: (m) => m.name,
    State: (m) => [badge(m.state), note(m.draining && "draining")],
    Role: (m) => [m.role, m.name === status.leader ? "leader" : m.voter && "voter"].filter(Boolean).join(", "),
    Cache: (m) => [m.memory && bytes(m.memory), m.cache_role].filter(Boolean).join(", "),
    Address: (m) => m.portal || m.address,
    Domain: (m) => m.domain,
    Version: (m) => m.version,
  });
}

function drawBank() {
  const { accounts, levels, used, capacity, stripes, degraded_stripes: degraded } = status.bank;
  replace("bank-note", accounts.length
    ? `${bytes(used)} of ${bytes(capacity)} used, in ${count(stripes, "stripe")}; ${degraded} degraded.`
    : "No volunteers. Any machine can lend its RAM with: cardd volunteer");
  table("levels", accounts.length ? levels : [], {
    Reliability: (l) => l.level,
    State: (l) => badge(l.met ? "met" : "not met"),
    Shards: (l) => `${l.data_shards} data + ${l.parity_shards} parity`,
    Survival: (l) => percent(l.survival, 1),
  });
  table("accounts", accounts, {
    Volunteer: (a) => a.name,
    State: (a) => [badge(a.present ? "present" : "away"), note(a.wrong_replies && `wrong replies: ${a.wrong_replies}`)],
    Used: (a) => `${bytes(a.used)} of ${bytes(a.memory)}`,
    "Loss rate": (a) => percent(a.loss_rate, 1),
    Promises: (a) => `${a.promises_kept} kept, ${a.promises_broken} broken`,
  });
}

function drawHealth(tone, verdict, warnings) {
  byId("health").className = `badge ${tone}`;
  replace("health", verdict);
  byId("warnings").hidden = !warnings.length;
  replace("warnings", warnings.map((text) => element("li", tone, text)));
}

function draw() {
  const { node, version, leader, quorum, warnings } = status;
  document.title = `${warnings.length ? `(${warnings.length}) ` : ""}cardd: ${node}`;
  replace("node", `node ${node}`);
  replace("summary", `${leader ? `Leader ${leader}` : "No leader"} · version ${version}`);
  if (!quorum) drawHealth("bad", "no quorum", warnings);
  else if (warnings.length) drawHealth("warn", count(warnings.length, "warning"), warnings);
  else drawHealth("good", "healthy", []);
  for (const part of [drawTiles, drawReads, drawVolumes, drawMembers, drawBank]) part();
}

async function fetchStatus() {
  const response = await fetch("v1/status", { signal: AbortSignal.timeout(15000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

async function poll() {
  try {
    status = await fetchStatus();
    record(status.reads);
    draw();
    document.body.className = "";
  } catch (error) {
    document.body.className = "stale";
    drawHealth("bad", "unreachable", [`The node does not answer (${error.message}). What you see is old; the page keeps trying.`]);
  }
  setTimeout(poll, POLL_MS);
}

byId("filter").addEventListener("input", drawVolumes);
poll();
