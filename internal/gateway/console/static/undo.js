// Undo and redo of one's own edits. A browser's would be lost with, or take back,
// whatever others write in between.
import { compose, invert, rebase } from "./change.js";

/** @typedef {import("./change.js").Change} Change */

const DEPTH = 100;

export class Undo {
  /** In each stack, the last change applies to the text, and each other after those above it. @type {Record<"undo" | "redo", Change[]>} */
  #stacks = { undo: [], redo: [] };

  /**
   * @param {string} text as it was before
   * @param {Change} edit one's own
   * @param {boolean} joins whether it is undone together with the last
   */
  record(text, edit, joins) {
    const { undo } = this.#stacks;
    undo.push(compose(invert(text, edit), (joins && undo.pop()) || []));
    this.#stacks = { undo: undo.slice(-DEPTH), redo: [] };
  }

  /** @param {Change} change another's */
  pass(change) {
    for (const stack of Object.values(this.#stacks)) {
      for (let i = stack.length - 1, theirs = change; i >= 0; i--) [stack[i], theirs] = rebase(stack[i], theirs);
    }
  }

  /**
   * @param {"undo" | "redo"} way
   * @param {string} text
   * @returns {Change} what the caller must now do to the text
   */
  take(way, text) {
    // Others may have deleted all that a step would have taken back.
    for (let change; (change = this.#stacks[way].pop()); ) {
      if (change.length === 0) continue;
      this.#stacks[way === "undo" ? "redo" : "undo"].push(invert(text, change));
      return change;
    }
    return [];
  }
}
