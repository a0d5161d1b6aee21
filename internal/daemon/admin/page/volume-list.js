// The table of volumes, with its filter, its order and its pages.
import { byId, element, note, rows, show } from "./dom.js";
import { amount, bandwidth, latency } from "./format.js";
import { amend, linkTo, place } from "./place.js";
import { prose } from "./prose.js";
import { labelLinks, owner, state, uncounted, used, writes } from "./volume-facts.js";
import { ORDERS, foundFirst, matching, sorted } from "./volume-search.js";

/** @typedef {import("./api.js").Volume} Volume */

const PAGE_SIZE = 25;
const MAX_SESSIONS = 2;
let page = 1;
let pages = 1;

const chosenOrder = () => (Object.hasOwn(ORDERS, place().sort) ? place().sort : "State");

/** @param {() => void} redraw */
export function listenToList(redraw) {
  const on = (id, event, changes) => byId(id).addEventListener(event, (e) => {
    const wanted = changes(e.target);
    if (!wanted) return;
    amend(wanted);
    redraw();
  });
  show("sort", Object.keys(ORDERS).map((order) => element("option", { value: order }, `By ${order === "IOPS" ? order : order.toLowerCase()}`)));
  on("filter", "input", (input) => ({ filter: input.value, page: "" }));
  on("sort", "change", (select) => ({ sort: select.value, reverse: "", page: "" }));
  on("volumes", "click", ({ dataset: { sort } }) => sort && { sort, reverse: sort === chosenOrder() && !place().reverse ? "1" : "", page: "" });
  on("previous", "click", () => page > 1 && { page: String(page - 1) });
  on("next", "click", () => page < pages && { page: String(page + 1) });
}

/** @param {string} label */
function heading(label) {
  if (!ORDERS[label]) return element("th", "", label);
  const up = ["Name", "Owner"].includes(label) !== Boolean(place().reverse);
  const direction = up ? "ascending" : "descending";
  return element("th", { "aria-sort": label === chosenOrder() ? direction : "" }, element("button", { type: "button", "data-sort": label }, label));
}

/** @param {Volume} v @param {string} filter */
function sessions(v, filter) {
  const more = v.sessions.length - MAX_SESSIONS;
  return [
    foundFirst(v.sessions, filter).slice(0, MAX_SESSIONS).map((s) => element("div", "session", s.initiator, note(`from ${s.address} through ${s.node}`))),
    more > 0 && note(element("a", { href: linkTo({ volume: v.name }) }, `and ${more} more`)),
  ];
}

/** @param {Volume} v @param {"iops" | "bandwidth"} figure @param {(n: number) => string} unit */
function both({ activity: { read, write } }, figure, unit) {
  const all = read[figure] + write[figure];
  return all > 0 && element("div", "figure", unit(all), note(`${Math.round((100 * read[figure]) / all)}% reads`));
}

/** @param {import("./api.js").Status} status */
export function drawList({ volumes }) {
  const { filter = "", reverse } = place();
  const found = sorted(matching(volumes, filter), chosenOrder(), Boolean(reverse));
  pages = Math.max(1, Math.ceil(found.length / PAGE_SIZE));
  page = Math.min(pages, Math.max(1, parseInt(place().page, 10) || 1));
  const first = (page - 1) * PAGE_SIZE;
  const shown = found.slice(first, first + PAGE_SIZE);
  show("volumes", rows(shown, (v) => v.id, {
    Name: (v) => [element("a", { href: linkTo({ volume: v.name }) }, v.name), note(v.source && `clone of ${v.source}`), v.labels && note(labelLinks(v))],
    State: state,
    IOPS: (v) => [both(v, "iops", amount), uncounted(v)],
    Bandwidth: (v) => both(v, "bandwidth", bandwidth),
    Latency: (v) => ORDERS.Latency(v) > 0 && element("div", "figure", latency(ORDERS.Latency(v)), note("p99")),
    Used: used,
    Owner: owner,
    Writes: writes,
    Sessions: (v) => sessions(v, filter),
  }, heading));

  if (byId("filter").value !== filter) byId("filter").value = filter;
  if (byId("sort").value !== chosenOrder()) byId("sort").value = chosenOrder();
  // A disabled button would lose the focus.
  for (const [id, possible] of [["previous", page > 1], ["next", page < pages]]) Object.assign(byId(id), { hidden: pages === 1, ariaDisabled: !possible });
  let remark = `${first + 1} to ${first + shown.length} of ${found.length}${filter ? ` that match, among ${volumes.length}` : ""}`;
  if (!found.length) remark = volumes.length ? "No volume matches." : prose("None yet. Make one with `cardd volume create NAME --size SIZE`.");
  show("volumes-note", remark);
}
