// What the page shows is in its URL, after the #.

/** @typedef {{volume?: string, filter?: string, sort?: string, reverse?: string, page?: string}} Place */

/** @returns {Place} */
export const place = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

/** @param {Place} changes An empty value removes its key. */
export const linkTo = (changes) => `#${new URLSearchParams(Object.entries({ ...place(), ...changes }).filter(([, value]) => value))}`;

/** @param {Place} changes They take no step in the browser's history. */
export const amend = (changes) => history.replaceState(null, "", linkTo(changes));
