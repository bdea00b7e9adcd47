// Binds a textarea to a replica.
import { apply, compose, count, difference, follow, rebase, toSplices } from "./change.js";
import { displayed, editOf, offsetOf, positionOf } from "./display.js";
import { Undo } from "./undo.js";

/** Edits with no longer a pause between them are undone together. */
const BURST = 700;

/** @typedef {import("./change.js").Change} Change */

export class Editor {
  #area;
  #onEdit;
  /** The text that the textarea was last given or read as. */
  #shown = "";
  /** What others have done to it since. @type {Change} */
  #behind = [];
  /** Touching the textarea would break off an input method's composition. */
  #composing = false;
  #undo = new Undo();
  #lastTyped = 0;

  /**
   * @param {HTMLTextAreaElement} area
   * @param {(change: Change) => void} onEdit
   */
  constructor(area, onEdit) {
    this.#area = area;
    this.#onEdit = onEdit;
    area.addEventListener("compositionstart", () => (this.#composing = true));
    for (const event of ["compositionend", "blur"]) {
      area.addEventListener(event, () => {
        this.#composing = false;
        this.#read();
      });
    }
    area.addEventListener("input", () => this.#read());
    // The keys as well, since a browser sends no event if it sees nothing to undo.
    area.addEventListener("keydown", (event) => {
      const key = (event.ctrlKey || event.metaKey) && !event.altKey && event.key.toLowerCase();
      if (key === "z" || (key === "y" && event.ctrlKey)) this.#retrace(event, key === "y" || event.shiftKey ? "redo" : "undo");
    });
    area.addEventListener("beforeinput", (event) => {
      if (event.inputType.startsWith("history")) this.#retrace(event, event.inputType === "historyUndo" ? "undo" : "redo");
    });
  }

  /** @param {string} text that of another replica */
  reset(text) {
    [this.#shown, this.#behind, this.#composing, this.#undo] = [text, [], false, new Undo()];
    this.#area.value = displayed(text);
    this.#area.setSelectionRange(0, 0);
  }

  /** @param {Change} change one that came from elsewhere */
  change(change) {
    this.#behind = compose(this.#behind, change);
    this.#read();
  }

  /** Passes on what was typed, and then shows what others did. */
  #read() {
    if (this.#composing) return;
    const area = this.#area;
    const typed = area.value === displayed(this.#shown) ? [] : editOf(this.#shown, area.value, area.selectionEnd);
    const [edit, change] = rebase(typed, this.#behind);
    const before = apply(this.#shown, typed);
    if (typed.length > 0) {
      this.#undo.record(this.#shown, typed, Date.now() - this.#lastTyped < BURST);
      this.#lastTyped = Date.now();
    }
    if (change.length > 0) this.#undo.pass(change);
    [this.#shown, this.#behind] = [apply(before, change), []];
    this.#write(before, change);
    if (edit.length > 0) this.#onEdit(edit);
  }

  /**
   * @param {Event} event
   * @param {"undo" | "redo"} way
   */
  #retrace(event, way) {
    if (this.#composing || this.#area.readOnly) return;
    event.preventDefault();
    const before = this.#shown;
    const edit = this.#undo.take(way, before);
    const last = toSplices(edit).at(-1);
    if (!last) return;
    [this.#shown, this.#lastTyped] = [apply(before, edit), 0];
    this.#write(before, edit);
    const caret = offsetOf(this.#shown, last[0] + count(last[2]));
    this.#area.setSelectionRange(caret, caret);
    this.#onEdit(edit);
  }

  /**
   * @param {string} before the text to which the selection refers
   * @param {Change} change what has led from there to this.#shown
   */
  #write(before, change) {
    const area = this.#area;
    const value = displayed(this.#shown);
    if (value === area.value) return;
    const { selectionStart, selectionEnd, selectionDirection, scrollTop } = area;
    const to = follow(positionOf(before, selectionEnd), change);
    const from = Math.min(to, follow(positionOf(before, selectionStart), change, true));
    const { start, end, inserted } = difference(area.value, value);
    area.setRangeText(inserted, start, end);
    area.setSelectionRange(offsetOf(this.#shown, from), offsetOf(this.#shown, to), selectionDirection);
    area.scrollTop = scrollTop;
  }
}
