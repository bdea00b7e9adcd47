// Translates between a text and what a textarea makes of it. A textarea counts
// UTF-16 units and turns CR LF and CR into LF, so its value is never the content:
// only the stretch that was edited is taken from it.
import { difference, fromSplices, skip, splitsPair } from "./change.js";

/** @param {string} text */
export function displayed(text) {
  return text.replace(/\r\n?/g, "\n");
}

/**
 * @param {string} text
 * @param {number} offset in displayed(text)
 * @returns {number} the position in text, in code points; never between CR and LF
 */
export function positionOf(text, offset) {
  let position = 0;
  for (let i = 0, shown = 0; shown < offset && i < text.length; i++) {
    if (text[i] !== "\r" || text[i + 1] !== "\n") shown++;
    if (!splitsPair(text, i)) position++;
  }
  return position;
}

/**
 * @param {string} text
 * @param {number} position in code points
 * @returns {number} the offset in displayed(text)
 */
export function offsetOf(text, position) {
  return displayed(text.slice(0, skip(text, 0, position))).length;
}

/**
 * @param {string} text what the textarea was showing
 * @param {string} value what it holds now
 * @param {number} caret
 * @returns {import("./change.js").Change} the edit, as a change to text
 */
export function editOf(text, value, caret) {
  const { start, end, inserted } = difference(displayed(text), value, caret);
  const [from, to] = [positionOf(text, start), positionOf(text, end)];
  // Half of a pair has no UTF-8, so the peers could not store it.
  let stored = inserted.replace(/\p{Surrogate}/gu, "\uFFFD");
  // A lone CR would join an LF that comes to follow it, and two lines become one.
  const joins = text[skip(text, 0, from) - 1] === "\r" && (stored || text.slice(skip(text, 0, to)))[0] === "\n";
  if (joins) stored = "\n" + stored;
  return fromSplices([[from, to - from, stored]]);
}
