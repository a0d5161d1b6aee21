// Builds elements, and brings the page up to date in place. Text enters the page only as text nodes.

/** @typedef {Node | string | number | false | null | undefined | Content[]} Content Nothing shows of false, null and undefined. */
/** @template T @typedef {Record<string, (item: T) => Content>} Columns By their headings. */

/** @param {string} id */
export const byId = (id) => document.getElementById(id);

/**
 * @param {string} tag "svg:" before it makes an SVG element.
 * @param {string | Record<string, string | number | undefined>} attributes A string is the class.
 * @param {...Content} children
 * @returns {Element}
 */
export function element(tag, attributes, ...children) {
  const e = tag.startsWith("svg:") ? document.createElementNS("http://www.w3.org/2000/svg", tag.slice(4)) : document.createElement(tag);
  for (const [name, value] of Object.entries(typeof attributes === "string" ? { class: attributes } : attributes)) {
    if (value !== undefined && value !== "") e.setAttribute(name, value);
  }
  e.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return e;
}

/**
 * Gives an element new content. Nodes that stay are kept, and with them the focus, a selection and open details.
 * @param {string} id
 * @param {...Content} children
 */
export function show(id, ...children) {
  const held = [document.activeElement, getSelection().anchorNode];
  updateChildren(byId(id), element("div", "", ...children), held);
}

/** @param {Node} node Siblings are matched by this, and then by their order. */
const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

/** @param {Element} old @param {Element} next @param {Node[]} held Moving these would take the focus or the selection away. */
function updateChildren(old, next, held) {
  const spare = Map.groupBy(old.childNodes, identity);
  const wanted = [...next.childNodes].map((child) => {
    const kept = spare.get(identity(child))?.shift();
    if (kept && !kept.isEqualNode(child)) update(kept, child, held);
    return kept ?? child;
  });
  for (const unused of [...spare.values()].flat()) unused.remove();
  let place = old.firstChild;
  for (const child of wanted) {
    if (child === place || (child.parentNode === old && held.some((node) => child.contains(node)))) place = child.nextSibling;
    else old.insertBefore(child, place);
  }
}

/** @param {Node} old @param {Node} next @param {Node[]} held */
function update(old, next, held) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = next.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !next.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  updateChildren(old, next, held);
}

/**
 * The content of a table, or none if there are no items.
 * @template T
 * @param {T[]} items
 * @param {(item: T) => string} key
 * @param {Columns<T>} columns
 * @param {(label: string) => Element} [heading]
 * @returns {Content}
 */
export function rows(items, key, columns, heading = (label) => element("th", "", label)) {
  const row = (item) => element("tr", { "data-key": key(item) },
    Object.entries(columns).map(([label, content]) => element("td", { "data-label": label }, content(item))));
  return items.length > 0 && [element("thead", "", element("tr", "", Object.keys(columns).map(heading))), element("tbody", "", items.map(row))];
}

const TONES = { online: "good", alive: "good", met: "good", present: "good", whole: "good", waiting: "warn", degraded: "warn", left: "warn", away: "warn" };

/** @param {string} state */
export const badge = (state) => element("span", `badge ${TONES[state] ?? "bad"}`, state);

/** @param {Content} content A line of small print, unless this is empty or 0. */
export const note = (content) => Boolean(content) && element("small", "", content);

/** @param {string} label @param {Content} value @param {...Content} details */
export const tile = (label, value, ...details) =>
  element("div", { "data-key": label }, element("dt", "", label), element("dd", "", value, details.map(note)));
