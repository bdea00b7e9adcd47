// Turns patches and content into bounded text for people.
import { splitsPair } from "./change.js";
import { toText } from "./msgpack.js";

const MAX_PARTS = 4;
const MAX_PART = 120;
/** A larger patch is not parsed merely to be summed up. */
const MAX_PARSED = 256 << 10;

/**
 * @typedef {{kind: "add" | "remove" | "note" | "plain", text: string}} Part
 * @typedef {{timestamp: number, size: number, parts: Part[]}} Row
 */

/** @param {number} n */
export const number = (n) => n.toLocaleString("en-US");

/** @type {(n: number, noun: string) => string} */
export const plural = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

/** @param {number} bytes */
export function byteSize(bytes) {
  if (bytes < 1024) return `${bytes} B`;
  return bytes < 1 << 20 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / (1 << 20)).toFixed(1)} MiB`;
}

/** @param {string} detail a problem's */
export const sentence = (detail) => detail.replace(/^(?!peer\d)./, (first) => first.toUpperCase()).replace(/[^.?]$/, "$&.");

/**
 * @param {string} text
 * @param {number} most in UTF-16 units
 */
export function clip(text, most) {
  return text.length <= most ? text : `${text.slice(0, splitsPair(text, most) ? most - 1 : most)}…`;
}

/** @param {string} text */
function oneLine(text) {
  return clip(text, MAX_PART).replace(/\n/g, "↵").replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, "0")}`);
}

/**
 * @param {string} type the document's
 * @param {number} timestamp
 * @param {Uint8Array} patch
 * @returns {Row}
 */
export function rowOf(type, timestamp, patch) {
  const row = { timestamp, size: patch.length };
  if (type === "log" || patch.length > MAX_PARSED) return { ...row, parts: rawParts(patch) };
  /** @type {any[]} */
  const entries = JSON.parse(toText(patch));
  const parts = entries.slice(0, MAX_PARTS).flatMap(type === "text" ? spliceParts : operationParts);
  if (entries.length === 0) parts.push({ kind: "note", text: "no change" });
  if (entries.length > MAX_PARTS) parts.push({ kind: "note", text: `and ${number(entries.length - MAX_PARTS)} more` });
  return { ...row, parts };
}

/**
 * @param {import("./change.js").Splice} splice
 * @returns {Part[]}
 */
function spliceParts([position, deleted, inserted]) {
  /** @type {Part[]} */
  const parts = [{ kind: "note", text: `at ${number(position)}` }];
  if (deleted) parts.push({ kind: "remove", text: `− ${plural(deleted, "character")}` });
  if (inserted) parts.push({ kind: "add", text: `+ ${oneLine(inserted).replace(/^ | $/g, "␣")}` });
  return parts;
}

/**
 * @param {{op: string, path: string, from?: unknown, value?: unknown}} operation
 * @returns {Part[]}
 */
function operationParts({ op, path, from, value }) {
  /** @type {Part[]} */
  const parts = [{ kind: op === "add" || op === "remove" ? op : "plain", text: oneLine(`${op} ${path || '""'}`) }];
  if (op === "move" || op === "copy") parts.push({ kind: "note", text: oneLine(`from ${from}`) });
  else if (op !== "remove") parts.push({ kind: "note", text: oneLine(JSON.stringify(value)) });
  return parts;
}

/**
 * @param {Uint8Array} patch
 * @returns {Part[]}
 */
function rawParts(patch) {
  const start = oneLine(toText(patch.subarray(0, 4 * MAX_PART + 4)));
  if (!/\uFFFD|\\x0[0-8]/.test(start)) return [{ kind: "plain", text: start }];
  const digits = Array.from(patch.subarray(0, 24), (byte) => byte.toString(16).padStart(2, "0")).join(" ");
  return [{ kind: "note", text: "hex" }, { kind: "plain", text: patch.length > 24 ? `${digits} …` : digits }];
}

/**
 * Indents JSON without parsing it, which would round long numbers and reorder members.
 * @param {string} json may be cut short
 */
export function indent(json) {
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.min(depth, 16))}`;
  return json.replace(/"(?:[^"\\]|\\.)*"?|\{\}|\[\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") return depth++, token + line();
    if (token === "}" || token === "]") return depth--, line() + token;
    if (token === ",") return token + line();
    return token === ":" ? ": " : token.trim();
  });
}
