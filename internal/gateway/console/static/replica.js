// A page's copy of a text document, with the edits that are not committed yet.
// It has no clock and no network: the caller sends its proposals, and tells it
// their outcomes and what the watch delivers, in any interleaving.
import { apply, between, compose, fromSplices, rebase, toSplices } from "./change.js";

/**
 * @typedef {import("./change.js").Change} Change
 * @typedef {import("./change.js").Splice} Splice
 * @typedef {{timestamp: number, patch: Splice[]} | {timestamp: number, content: string}} News
 */

/**
 * At all times, text is the content at timestamp, changed by the proposal and
 * then by the edits that wait. A proposal is conditional on timestamp, so it
 * commits as the next patch or never.
 */
export class Replica {
  #content;
  /** @type {Change | null} */
  #proposal = null;
  /** @type {Change} */
  #waiting = [];
  /** News that cannot be applied until it is known whether it is the proposal. @type {News[]} */
  #held = [];
  /** A timestamp that the document is known to have reached. */
  #reached = 0;
  /** Set while the next patch has to show whether the proposal committed. */
  #doubted = false;

  /**
   * @param {number} timestamp
   * @param {string} content
   * @param {(change: Change) => void} onChange is told how others' patches change text
   */
  constructor(timestamp, content, onChange) {
    this.timestamp = timestamp;
    this.text = this.#content = content;
    this.onChange = onChange;
  }

  /** The number of code points inserted or deleted here that are not known to be committed. */
  get unsent() {
    const steps = [...(this.#proposal ?? []), ...this.#waiting];
    return steps.reduce((/** @type {number} */ sum, step) => sum + (typeof step === "string" ? [...step].length : Math.max(0, -step)), 0);
  }

  /** Whether propose has something to return. */
  get ready() {
    return !this.#proposal && this.#waiting.length > 0 && this.timestamp >= this.#reached;
  }

  /** @param {Change} change a local edit of text */
  edit(change) {
    this.text = apply(this.text, change);
    this.#waiting = compose(this.#waiting, change);
  }

  /**
   * Returns an update to send. The caller must repeat it under one key until it
   * can call committed, refused or forgotten.
   * @returns {{expect: number, patch: Splice[]} | null}
   */
  propose() {
    if (!this.ready) return null;
    [this.#proposal, this.#waiting] = [this.#waiting, []];
    return { expect: this.timestamp, patch: toSplices(this.#proposal) };
  }

  committed() {
    this.#accept();
    this.#catchUp();
  }

  /**
   * Says that the proposal was not applied and never will be.
   * @param {number} [reached] the document's timestamp, after a conflict
   */
  refused(reached = 0) {
    this.#reached = Math.max(this.#reached, reached);
    this.#withdraw();
    this.#catchUp();
  }

  /**
   * Says that a retry met a conflict so late that its key may have expired. The
   * proposal then counts as committed if the next patch equals it.
   */
  forgotten() {
    this.#doubted = true;
    this.#catchUp();
  }

  /** Drops the local edits, after a refusal that no retry will mend. */
  abandon() {
    const undo = between(this.text, this.#content);
    [this.text, this.#proposal, this.#waiting] = [this.#content, null, []];
    this.onChange(undo);
    this.#catchUp();
  }

  /** @param {News[]} news the next patches, or the content if those were trimmed */
  receive(news) {
    this.#held = this.#held.concat(news);
    this.#catchUp();
  }

  #accept() {
    this.#content = apply(this.#content, this.#proposal ?? []);
    this.#proposal = null;
    this.timestamp++;
  }

  #withdraw() {
    this.#waiting = compose(this.#proposal ?? [], this.#waiting);
    this.#proposal = null;
  }

  #catchUp() {
    const next = this.#held.find((news) => news.timestamp > this.timestamp);
    if (this.#proposal && this.#doubted && next) {
      this.#doubted = false;
      if ("patch" in next && JSON.stringify(next.patch) === JSON.stringify(toSplices(this.#proposal))) this.#accept();
      else this.#withdraw();
    }
    if (this.#proposal) return;

    /** @type {Splice[]} */
    let splices = [];
    for (const news of this.#held.splice(0)) {
      if (news.timestamp <= this.timestamp) continue;
      this.timestamp = news.timestamp;
      if ("content" in news) splices = toSplices(between(this.#content, news.content));
      else for (const splice of news.patch) splices.push(splice);
    }
    if (splices.length === 0) return;
    const theirs = fromSplices(splices);
    const [waiting, change] = rebase(this.#waiting, theirs);
    this.#content = apply(this.#content, theirs);
    this.text = apply(this.text, change);
    this.#waiting = waiting;
    this.onChange(change);
  }
}
