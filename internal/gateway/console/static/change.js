// Changes to a text, and the algebra that rebases one over another. Everything
// counts code points, as the peers do. Nothing here knows of a page or a network.

/**
 * A walk over a text: a positive number keeps that many code points, a negative
 * one deletes, and a string is inserted. What the walk does not reach is kept.
 * @typedef {(number | string)[]} Change
 * @typedef {[position: number, deleted: number, inserted: string]} Splice
 */

/**
 * @param {string} text
 * @param {number} offset
 * @returns {boolean} whether offset lies between the halves of a surrogate pair
 */
export function splitsPair(text, offset) {
  return (text.charCodeAt(offset - 1) & 0xfc00) === 0xd800 && (text.charCodeAt(offset) & 0xfc00) === 0xdc00;
}

/**
 * @param {string} text
 * @returns {number} its length in code points
 */
export function count(text) {
  let points = text.length;
  for (let i = 1; i < text.length; i++) if (splitsPair(text, i)) points--;
  return points;
}

/**
 * @param {string} text
 * @param {number} from an offset in UTF-16 units
 * @param {number} points
 * @returns {number} the offset that many code points further on
 */
export function skip(text, from, points) {
  let offset = from;
  for (let left = points; left > 0; left--) {
    if (offset >= text.length) throw new RangeError("the change reaches past the end of the text");
    offset += splitsPair(text, offset + 1) ? 2 : 1;
  }
  return offset;
}

/** @param {number | string} step */
const size = (step) => (typeof step === "string" ? count(step) : Math.abs(step));
/** @param {number | string} step */
const deletes = (step) => typeof step === "number" && step < 0;

/**
 * Appends a step. Like steps merge, and an insertion goes before a deletion at
 * the same place, so that one edit has one form.
 * @param {Change} change
 * @param {number | string} step
 */
function push(change, step) {
  if (!step) return;
  const at = typeof step === "string" && deletes(change[change.length - 1]) ? change.length - 1 : change.length;
  const before = change[at - 1];
  if (typeof step === "string" && typeof before === "string") change[at - 1] = before + step;
  else if (typeof step === "number" && typeof before === "number" && step < 0 === before < 0) change[at - 1] = before + step;
  else change.splice(at, 0, step);
}

/** @param {Change} change */
function finish(change) {
  const last = change[change.length - 1];
  if (typeof last === "number" && last > 0) change.pop();
  return change;
}

/** Hands out a change's steps in pieces, and keeps for ever after the last. */
class Walk {
  #change;
  #next = 0;
  /** What is left of the current step. @type {number | string} */
  step = 0;
  size = 0;

  /** @param {Change} change */
  constructor(change) {
    this.#change = change;
    this.#advance();
  }

  get done() {
    return this.step === Infinity;
  }

  #advance() {
    this.step = this.#change[this.#next++] ?? Infinity;
    this.size = size(this.step);
  }

  /** @param {number} [points] at most this.size */
  take(points = this.size) {
    const { step } = this;
    if (points === this.size) {
      this.#advance();
      return step;
    }
    this.size -= points;
    if (typeof step === "number") {
      this.step = Math.sign(step) * this.size;
      return Math.sign(step) * points;
    }
    const cut = skip(step, 0, points);
    this.step = step.slice(cut);
    return step.slice(0, cut);
  }
}

/**
 * @param {string} text
 * @param {Change} change
 */
export function apply(text, change) {
  let result = "";
  let offset = 0;
  for (const step of change) {
    if (typeof step === "string") {
      result += step;
      continue;
    }
    const end = skip(text, offset, Math.abs(step));
    if (step > 0) result += text.slice(offset, end);
    offset = end;
  }
  return result + text.slice(offset);
}

/**
 * @param {string} text
 * @param {Change} change
 * @returns {Change} what leads from the changed text back to text
 */
export function invert(text, change) {
  /** @type {Change} */
  const inverse = [];
  let offset = 0;
  for (const step of change) {
    const end = typeof step === "string" ? offset : skip(text, offset, Math.abs(step));
    push(inverse, typeof step === "string" ? -count(step) : step > 0 ? step : text.slice(offset, end));
    offset = end;
  }
  return inverse;
}

/**
 * @param {Change} first
 * @param {Change} second
 * @returns {Change} what does both, one after the other
 */
export function compose(first, second) {
  const [a, b] = [new Walk(first), new Walk(second)];
  /** @type {Change} */
  const both = [];
  while (!a.done || !b.done) {
    if (typeof b.step === "string") push(both, b.take());
    else if (deletes(a.step)) push(both, a.take());
    else {
      const points = Math.min(a.size, b.size);
      const [made, fate] = [a.take(points), b.take(points)];
      if (!deletes(fate)) push(both, made);
      else if (typeof made === "number") push(both, fate);
    }
  }
  return finish(both);
}

/**
 * Takes two changes to one text, and returns each as it applies after the other.
 * Where both insert at one place, mine comes first. The caret likewise stays
 * before what others insert, so two typists' words do not interleave.
 * @param {Change} mine
 * @param {Change} theirs
 * @returns {[mine: Change, theirs: Change]}
 */
export function rebase(mine, theirs) {
  const [a, b] = [new Walk(mine), new Walk(theirs)];
  /** @type {[Change, Change]} */
  const [mineAfter, theirsAfter] = [[], []];
  while (!a.done || !b.done) {
    if (typeof a.step === "string") {
      push(theirsAfter, a.size);
      push(mineAfter, a.take());
    } else if (typeof b.step === "string") {
      push(mineAfter, b.size);
      push(theirsAfter, b.take());
    } else {
      const points = Math.min(a.size, b.size);
      const [my, their] = [a.take(points), b.take(points)];
      if (!deletes(their)) push(mineAfter, my);
      if (!deletes(my)) push(theirsAfter, their);
    }
  }
  return [finish(mineAfter), finish(theirsAfter)];
}

/**
 * @param {number} position
 * @param {Change} change
 * @param {boolean} [yields] whether an insertion at the position pushes it along
 * @returns {number} where the position is after the change
 */
export function follow(position, change, yields = false) {
  let moved = position;
  let at = 0;
  for (const step of change) {
    if (at > position || (at === position && !yields)) break;
    if (typeof step === "string") moved += count(step);
    else {
      if (step < 0) moved -= Math.min(-step, position - at);
      at += Math.abs(step);
    }
  }
  return moved;
}

/**
 * @param {Splice[]} splices
 * @returns {Change}
 */
export function fromSplices(splices) {
  if (splices.length > 1) {
    // By halves, or a patch of many splices would take quadratic time.
    const half = splices.length >> 1;
    return compose(fromSplices(splices.slice(0, half)), fromSplices(splices.slice(half)));
  }
  /** @type {Change} */
  const change = [];
  for (const [position, deleted, inserted] of splices) for (const step of [position, inserted, -deleted]) push(change, step);
  return finish(change);
}

/**
 * @param {Change} change
 * @returns {Splice[]}
 */
export function toSplices(change) {
  /** @type {Splice[]} */
  const splices = [];
  let position = 0;
  change.forEach((step, i) => {
    if (typeof step === "string") splices.push([position, 0, step]);
    else if (step < 0 && typeof change[i - 1] === "string") splices[splices.length - 1][1] = -step;
    else if (step < 0) splices.push([position, -step, ""]);
    if (!deletes(step)) position += size(step);
  });
  return splices;
}

/**
 * Finds the one stretch in which two texts differ, in UTF-16 units and without
 * splitting a surrogate pair.
 * @param {string} before
 * @param {string} after
 * @param {number} [caret] where in after the edit ended, which settles which "a" of "aaa" was typed
 * @returns {{start: number, end: number, inserted: string}} start and end are in before
 */
export function difference(before, after, caret = 0) {
  const shorter = Math.min(before.length, after.length);
  let tail = 0;
  const growTail = (/** @type {number} */ most) => {
    while (tail < most && before[before.length - 1 - tail] === after[after.length - 1 - tail]) tail++;
    if (splitsPair(before, before.length - tail) || splitsPair(after, after.length - tail)) tail--;
  };
  growTail(Math.min(shorter, after.length - caret));
  let start = 0;
  while (start < shorter - tail && before[start] === after[start]) start++;
  if (splitsPair(before, start) || splitsPair(after, start)) start--;
  growTail(shorter - start); // an undo can leave the caret far from the edit
  return { start, end: before.length - tail, inserted: after.slice(start, after.length - tail) };
}

/**
 * @param {string} before
 * @param {string} after
 * @returns {Change}
 */
export function between(before, after) {
  const { start, end, inserted } = difference(before, after);
  return fromSplices([[count(before.slice(0, start)), count(before.slice(start, end)), inserted]]);
}
