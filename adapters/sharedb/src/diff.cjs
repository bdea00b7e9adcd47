// Finds splices that turn one text into another. The result is always exact.
// It is also small when the change is, but no effort goes into the very smallest.
"use strict";

/** The length of the sample by which a place in the new text is found in the old. */
const ANCHOR = 48;
/** Where in a changed range samples are taken. */
const SAMPLES = [1 / 2, 1 / 4, 3 / 4, 1 / 16, 15 / 16];
/** How many times over the old text may be searched. What is left then is replaced whole. */
const MAX_PASSES = 32;

/** @typedef {[position: number, deleted: number, inserted: string]} Splice in code points */

/**
 * @param {string} before without lone surrogates
 * @param {string} after likewise
 * @returns {Splice[]} to be applied in order
 */
function diff(before, after) {
  /** @type {Splice[]} */
  const splices = [];
  let budget = MAX_PASSES * before.length;
  // Splices go from left to right, so all that precedes one is already as in after.
  let counted = 0;
  let position = 0;

  /** @type {(from: number, to: number, start: number, end: number) => void} */
  const compare = (from, to, start, end) => {
    // The ranges, before[from:to] and after[start:end], never divide a surrogate pair.
    while (from < to && start < end && before.charCodeAt(from) === after.charCodeAt(start)) from++, start++;
    if (insidePair(after, start)) from--, start--;
    while (from < to && start < end && before.charCodeAt(to - 1) === after.charCodeAt(end - 1)) to--, end--;
    if (insidePair(after, end)) to++, end++;
    if (from === to && start === end) return;

    const old = before.slice(from, to);
    if (Math.min(old.length, end - start) > ANCHOR) {
      for (const share of SAMPLES) {
        if ((budget -= old.length) < 0) break;
        let at = start + Math.ceil((end - start - ANCHOR) * share);
        if (insidePair(after, at)) at--;
        const found = nearest(old, after.slice(at, at + ANCHOR), Math.ceil((old.length - ANCHOR) * share));
        if (found < 0) continue;
        compare(from, from + found, start, at);
        compare(from + found, to, at, end);
        return;
      }
    }
    position += codePoints(after.slice(counted, start));
    counted = start;
    splices.push([position, codePoints(old), after.slice(start, end)]);
  };

  compare(0, before.length, 0, after.length);
  return splices;
}

/**
 * In repetitive text the nearest match is the likeliest to be the true one.
 * @param {string} text
 * @param {string} sample
 * @param {number} expected
 */
function nearest(text, sample, expected) {
  const right = text.indexOf(sample, expected);
  const reach = right < 0 ? 0 : Math.max(0, 2 * expected - right);
  const left = text.slice(reach).lastIndexOf(sample, expected - reach);
  return left < 0 ? right : reach + left;
}

/**
 * @param {string} text
 * @param {number} i
 */
function insidePair(text, i) {
  return (text.charCodeAt(i) & 0xfc00) === 0xdc00;
}

/** @param {string} text */
function codePoints(text) {
  return text.replace(/[\udc00-\udfff]/g, "").length;
}

exports.codePoints = codePoints;
exports.diff = diff;
