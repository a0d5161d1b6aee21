// Formats the commands in the node's messages, which stand between backticks.
import { element } from "./dom.js";

/** @type {string[]} */
let impostors = [];

/** @param {import("./api.js").Status} status Notes the texts of users that could pass for a command. */
export function learnUsersTexts(status) {
  const texts = status.volumes.flatMap((v) => [
    v.holder, v.evicted, v.chap?.user, v.sessions.map((s) => s.initiator), v.layers.map((l) => l.backend), v.allow, Object.entries(v.labels ?? {}),
  ]).flat(2);
  impostors = [...new Set([...texts, status.pool?.path].filter((text) => text?.includes("`")))].sort((a, b) => b.length - a.length);
}

// The node writes a command after a space or a bracket, and in plain characters. What it quotes is a user's.
const QUOTED_OR_CODE = /"(?:[^"\\]|\\.)*"|(?<=^|[\s(])`([\w .,:=@/+-]+)`(?!\w)/g;

/**
 * @param {string} [text]
 * @returns {import("./dom.js").Content}
 */
export function prose(text) {
  if (!text?.includes("`")) return text;
  const masked = impostors.reduce((rest, impostor) => rest.replaceAll(impostor, "\0".repeat(impostor.length)), text);
  const parts = [];
  let done = 0;
  for (const { 0: whole, 1: code, index } of masked.matchAll(QUOTED_OR_CODE)) {
    if (!code) continue;
    parts.push(text.slice(done, index), element("code", "", code));
    done = index + whole.length;
  }
  return [...parts, text.slice(done)];
}
