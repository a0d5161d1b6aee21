// Polls v1/status and draws it.
import { get, hasToken, useToken } from "./api.js";
import { drawCluster } from "./cluster.js";
import { byId, show } from "./dom.js";
import { duration } from "./format.js";
import { linkTo, place } from "./place.js";
import { drawHealth, drawProblems, drawVerdict } from "./problems.js";
import { learnUsersTexts } from "./prose.js";
import { STALE_SECONDS, interrupt, now, record } from "./samples.js";
import { drawList, listenToList } from "./volume-list.js";
import { drawVolume } from "./volume-view.js";

const POLL_SECONDS = 1;
const POLL_TIMEOUT_SECONDS = 10;

/** @type {import("./api.js").Status | null} */
let status = null;
let heard = now();
/** @type {(Error & {status?: number}) | null} Why the last poll failed. */
let failure = null;
/** Where the overview was left for a volume. */
let left = { volume: place().volume, scroll: 0 };

const locked = () => failure?.status === 401 || failure?.status === 403;
// The age counts, since a node that hangs fails no poll in time.
const stale = () => !locked() && (failure !== null || now() - heard > STALE_SECONDS);

function draw() {
  byId("login").hidden = !locked();
  byId("main").hidden = locked() || !status;
  byId("stale").hidden = !stale();
  document.body.classList.toggle("stale", stale());
  if (locked()) {
    drawVerdict("warn", "needs a token");
    show("login-note", hasToken() && `The node refuses that token: ${failure.message}`);
    return;
  }
  if (stale()) {
    drawVerdict("bad", "unreachable");
    show("stale", status && `Stale: what you see is ${duration(now() - heard)} old. `,
      `The node does not answer${failure ? ` (${failure.message})` : ""}; the page keeps trying.`);
  } else if (status) {
    drawHealth(status);
  }
  if (status) drawStatus();
}

function drawStatus() {
  const { node, version, leader, problems } = status;
  const { volume } = place();
  const mark = stale() ? "stale" : problems.length;
  document.title = `${mark ? `(${mark}) ` : ""}cardd: ${volume ? `${volume} on ` : ""}${node}`;
  show("node", `node ${node}`);
  show("summary", `${leader ? `Leader ${leader}` : "No leader"} · version ${version}`);
  drawProblems(status);
  byId("volume").hidden = !volume;
  byId("overview").hidden = Boolean(volume);
  if (volume) {
    drawVolume(status, volume);
  } else {
    drawCluster(status, stale());
    drawList(status);
  }
}

async function poll() {
  const start = now();
  try {
    status = await get("v1/status", POLL_TIMEOUT_SECONDS);
    [heard, failure] = [now(), null];
    record(status);
    learnUsersTexts(status);
  } catch (error) {
    failure = error;
    interrupt();
  }
  setTimeout(poll, 1000 * Math.min(POLL_SECONDS, Math.max(POLL_SECONDS / 4, start + POLL_SECONDS - now())));
  draw();
}

/** Puts the focus and the scroll position where a change of page would. */
function navigate() {
  const [from, to] = [left.volume, place().volume];
  left = { volume: to, scroll: from ? left.scroll : scrollY };
  draw();
  if (to) {
    scrollTo(0, 0);
    byId("volume-name")?.focus({ preventScroll: true });
  } else if (from) {
    scrollTo(0, left.scroll);
    [...byId("volumes").querySelectorAll("a")].find((a) => a.hash === linkTo({ volume: from }))?.focus({ preventScroll: true });
  }
}

history.scrollRestoration = "manual";
addEventListener("hashchange", navigate);
// Without this a link to "#" would scroll to the top, and one to a volume would race with navigate.
addEventListener("click", (event) => {
  const href = event.target.closest("a")?.getAttribute("href");
  if (!href?.startsWith("#") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  history.pushState(null, "", href);
  navigate();
});
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(byId("token").value);
  byId("token").value = "";
});
listenToList(draw);
setInterval(() => stale() && draw(), 500);
poll();
