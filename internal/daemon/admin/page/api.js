// Asks the node, with a token if the user has given one. /v1/openapi.json describes the answers in full.

/** @typedef {{ram: number, ssd: number, peer: number, volunteer: number, disk: number, prefetched?: number}} Reads */
/** @typedef {{iops: number, bandwidth: number, p50: number, p99: number, queue_depth: number, throttled: number, errors: number}} Traffic */
/** @typedef {{node: string, initiator: string, address: string}} Session */
/**
 * @typedef {{id: string, name: string, state: string, owner: string, size: number, used: number, labels?: Record<string, string>,
 *   sessions: Session[], activity: {read: Traffic, write: Traffic, sources: Reads}, [field: string]: any}} Volume
 */
/** @typedef {{kind: string, text: string, node?: string, volume?: string}} Warning */
/** @typedef {{node: string, quorum: boolean, problems: (Warning & {effects: Warning[]})[], volumes: Volume[], reads: Reads, [field: string]: any}} Status */

const TOKEN_KEY = "cardd token";

/** @param {string} token */
export const useToken = (token) => sessionStorage.setItem(TOKEN_KEY, token.trim());

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;

/**
 * Throws an Error, which has the answer's `status` if there was one.
 * @param {string} path
 * @param {number} seconds How long to wait.
 */
export async function get(path, seconds) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN_KEY)}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(seconds * 1000) });
  if (response.ok) return response.json();
  const failure = await response.json().catch(() => ({}));
  throw Object.assign(new Error(failure.error ?? `HTTP ${response.status}`), { status: response.status });
}
