// An open document: follows its patches through any failure, and commits the
// edits of a text. It knows nothing of how the document is shown.
import { rowOf } from "./format.js";
import { Problem, randomId } from "./link.js";
import { toBytes, toText } from "./msgpack.js";
import { Presence } from "./presence.js";
import { Replica } from "./replica.js";
import { coalesced, pause } from "./time.js";

/** The number of patches that are kept for showing. */
export const WINDOW = 50;
const RETRY = 250;
/** Peers remember a key for an hour. */
const KEY_LIFE = 55 * 60_000;

/**
 * @typedef {import("./change.js").Change} Change
 * @typedef {import("./format.js").Row} Row
 */

export class Session {
  /** Whether the document has been read, or found not to exist. */
  loaded = false;
  /** Empty while the document does not exist. */
  type = "";
  timestamp = 0;
  trimmed = 0;
  /** The latest patches, oldest first. @type {Row[]} */
  rows = [];
  /** Of a text, or of a name that the first edit will make one. @type {Replica | null} */
  replica = null;
  /** Why patches do not arrive, and why edits are not committed, for now. */
  readProblem = "";
  writeProblem = "";
  /** Something that happened, with the text as it stood here if edits were dropped. @type {{reason: string, text?: string} | null} */
  notice = null;

  onChange = () => {};
  /** @type {(change: Change) => void} */
  onText = () => {};

  #link;
  #cluster = "";
  #closed = new AbortController();
  /** Set while the content must be read before the watch can go on. */
  #stale = true;
  /** Makes the watch end if the document is deleted. */
  #seen = false;
  #send = coalesced(() => this.#commitNext());

  /**
   * @param {import("./link.js").Link} link
   * @param {string} name
   */
  constructor(link, name) {
    this.#link = link;
    this.name = name;
    this.presence = new Presence(link, name);
    this.#follow();
  }

  get unsent() {
    return this.replica?.unsent ?? 0;
  }

  close() {
    this.presence.leave();
    this.#closed.abort();
  }

  /** @param {Change} change to the replica's text */
  edit(change) {
    this.replica?.edit(change);
    this.#send();
    this.onChange();
  }

  /**
   * @param {number} [at] the latest timestamp if absent
   * @returns {Promise<string>}
   */
  async content(at) {
    return toText((await this.#link.call("get", { name: this.name, at })).data);
  }

  /**
   * @param {number} through
   * @returns {Promise<Row[]>} the patches that lead up to that timestamp
   */
  async rowsThrough(through) {
    for (let limit = Math.min(WINDOW, through - this.trimmed); limit > 0; ) {
      /** @type {{type: string, first: number, patches?: Uint8Array[]}} */
      const { type, first, patches = [] } = await this.#link.call("patches", { name: this.name, after: through - limit, limit });
      if (patches.length === limit) return patches.map((patch, i) => rowOf(type, first + i, patch));
      limit = Math.min(patches.length, limit >> 1); // large patches filled the page before its end
    }
    return [];
  }

  async #follow() {
    const { signal } = this.#closed;
    while (!signal.aborted) {
      await this.#link.ready();
      const cluster = this.#link.status?.cluster ?? "";
      if (this.#cluster && this.#cluster !== cluster) this.#forget("Another cluster now answers at this address.");
      this.#cluster = cluster;
      try {
        if (this.#stale) await this.#load();
        await this.#link.watch({ name: this.name, after: this.timestamp, seen: this.#seen, signals: true }, (page) => this.#take(page), signal);
      } catch (error) {
        if (signal.aborted) return;
        const problem = Problem.from(error);
        if (problem.code === "not_found") this.#forget("The document was deleted.");
        else if (problem.code === "trimmed") [this.#stale, this.trimmed] = [true, problem.trimmed];
        else {
          this.readProblem = problem.message;
          this.presence.others.clear();
          this.onChange();
          await pause(problem.passing ? RETRY : 10 * RETRY);
        }
      }
    }
  }

  async #load() {
    const { type = "", timestamp = 0, trimmed = 0, data } = await this.#link.call("get", { name: this.name }).catch((error) => {
      if (Problem.from(error).code !== "not_found" || this.type) throw error;
      // If the name was once deleted, the watch has said at which timestamp, or will.
      return { timestamp: this.trimmed, trimmed: this.trimmed };
    });
    this.trimmed = trimmed;
    this.rows = await this.rowsThrough(timestamp);
    [this.timestamp, this.#seen, this.#stale, this.loaded] = [timestamp, type !== "", false, true];
    this.#learnType(type);
    if (this.replica) this.replica.receive([{ timestamp, content: toText(data) }]);
    else if (type === "" || type === "text") this.replica = new Replica(timestamp, toText(data), (change) => this.onText(change));
    this.#send();
    this.onChange();
  }

  /** @param {{type?: string, first?: number, trimmed?: number, seen?: boolean, patches?: Uint8Array[], signals?: Uint8Array[]}} page */
  #take({ type = "", first = 0, trimmed = 0, seen = false, patches = [], signals = [] }) {
    if (this.#closed.signal.aborted) return;
    [this.readProblem, this.#seen] = ["", seen];
    if (patches.length > 0) {
      this.#learnType(type);
      this.timestamp = first + patches.length - 1;
      const skipped = Math.max(0, patches.length - WINDOW);
      this.rows = [...this.rows, ...patches.slice(skipped).map((patch, i) => rowOf(type, first + skipped + i, patch))].slice(-WINDOW);
      this.replica?.receive(patches.map((patch, i) => ({ timestamp: first + i, patch: JSON.parse(toText(patch)) })));
      this.#send();
    }
    this.trimmed = Math.min(Math.max(this.trimmed, trimmed), this.timestamp);
    // Other types' watchers have their own uses for signals.
    if (this.replica) this.presence.hear(signals);
    this.onChange();
  }

  /** @param {string} type */
  #learnType(type) {
    this.type = type;
    if (type === "" || type === "text") return;
    if (this.unsent) this.#notify(`Someone else created this name as a ${type} document.`);
    this.replica = null;
  }

  /** @param {string} reason why the local edits, if any, are about to be dropped */
  #notify(reason) {
    // Text that was rescued earlier stays until it is dismissed or there is newer.
    this.notice = { reason, text: this.unsent ? this.replica?.text : this.notice?.text };
  }

  /** @param {string} reason why nothing that is known of the document holds any more */
  #forget(reason) {
    this.#notify(reason);
    [this.loaded, this.type, this.timestamp, this.trimmed, this.rows, this.replica] = [false, "", 0, 0, [], null];
    [this.#stale, this.writeProblem] = [true, ""];
    this.onChange();
  }

  async #commitNext() {
    const { replica } = this;
    if (!replica?.unsent) this.presence.satisfied();
    if (!replica?.ready) return;
    await this.#link.ready();
    await this.presence.giveWay();
    const proposal = replica.propose();
    if (proposal) await this.#commit(replica, proposal);
    this.#send();
    this.onChange();
  }

  /**
   * Sends a proposal until its outcome is known, and tells the replica.
   * @param {Replica} replica
   * @param {{expect: number, patch: import("./change.js").Splice[]}} proposal
   */
  async #commit(replica, { expect, patch }) {
    const fields = { name: this.name, type: "text", expect, key: randomId(16), patches: [toBytes(JSON.stringify(patch))] };
    const [began, cluster] = [Date.now(), this.#cluster];
    const current = () => this.replica === replica && this.#link.status?.cluster === cluster && !this.#closed.signal.aborted;
    for (let uncertain = false; current(); await this.#link.ready()) {
      const problem = await this.#link.call("update", fields).then(() => null, Problem.from);
      if (!current()) return;
      this.writeProblem = problem?.passing ? problem.message : "";
      if (!problem) {
        this.presence.satisfied();
        return replica.committed();
      }
      if (problem.code === "conflict") {
        this.presence.lost();
        return uncertain && Date.now() - began > KEY_LIFE ? replica.forgotten() : replica.refused(problem.timestamp);
      }
      if (!problem.passing) {
        this.#notify(`The edit was refused: ${problem.message}.`);
        return replica.abandon();
      }
      // A refusal for now says nothing of an earlier attempt that may yet commit.
      uncertain ||= problem.uncertain;
      this.onChange();
      await pause(RETRY);
      if (!uncertain) return current() ? replica.refused() : undefined;
    }
  }
}
