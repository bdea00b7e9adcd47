// Follows a document from now on, through any number of failures, until stopped.
"use strict";
const { CtrmError, closedError, messageOf } = require("./errors.cjs");

/** After this many failures in a row, a watch is more than just moving to another peer. */
const TROUBLE = 12;

/**
 * @typedef {object} Watcher
 * @property {(timestamp: number, patch: Uint8Array) => Promise<void>} patch
 *   gets each patch once and in order, but for trimmed ones, and must not reject
 * @property {(signal: Uint8Array) => void} [signal] if given, gets the signals
 * @property {() => void} [resumed] says that signals may have been missed
 * @property {(reason: string) => void} troubled says, once for each outage, that the watch is still retrying
 */

class Watch {
  #client;
  #name;
  #watcher;
  #stop = new AbortController();
  /** The timestamp of the last patch that has arrived. */
  #after = 0;
  /** Settles once all that have arrived are consumed. */
  #consumed = Promise.resolve();

  /**
   * @param {import("./client.cjs").Client} client
   * @param {string} name
   * @param {Watcher} watcher
   */
  constructor(client, name, watcher) {
    this.#client = client;
    this.#name = name;
    this.#watcher = watcher;
    /** @type {Promise<void>} Once it is fulfilled, the watcher gets whatever is committed or sent. */
    this.established = new Promise((resolve, reject) => this.#run(resolve).catch(reject));
  }

  stop() {
    this.#stop.abort();
  }

  /** @param {() => void} establish */
  async #run(establish) {
    const { signal } = this.#stop;
    const deadline = performance.now() + this.#client.timeout;
    let established = false;
    this.#after = await this.#client.timestamp(this.#name);
    for (let failures = 0; !signal.aborted; failures++) {
      try {
        await this.#attempt(() => {
          if (established) this.#watcher.resumed?.();
          established = true;
          failures = 0;
          establish();
        });
      } catch (error) {
        if (signal.aborted) break;
        if (!(error instanceof CtrmError)) throw error;
        if (error.kind === "trimmed") {
          this.#after = error.trimmed;
        } else if (!established && !error.transient) {
          throw error;
        } else if (!established && performance.now() > deadline) {
          throw new CtrmError("unavailable", `could not watch "${this.#name}": ${error.message}`, { cause: error });
        }
        if (established && failures === TROUBLE) this.#watcher.troubled(messageOf(error));
      }
      await this.#consumed;
      await this.#client.pause(failures, signal);
    }
    throw closedError();
  }

  /** @param {() => void} onFirstPage */
  #attempt(onFirstPage) {
    const request = { op: "watch", name: this.#name, after: this.#after, signals: Boolean(this.#watcher.signal) };
    let first = true;
    return this.#client.attempt(request, this.#stop.signal, (page, release) => {
      const { timestamp = 0, patches = [], signals = [] } = page;
      // Only the first page is linearizable. If that is behind, the cluster was
      // restored or recovered, and will issue those timestamps again.
      if (first && timestamp < this.#after) {
        this.#after = timestamp;
        throw new CtrmError("conflict", `"${this.#name}" has gone back to timestamp ${timestamp}`);
      }
      if (first) onFirstPage();
      first = false;
      if (patches.length + signals.length === 0) return;
      const start = this.#after + 1;
      this.#after += patches.length;
      this.#consumed = this.#consumed.then(async () => {
        for (const [i, patch] of patches.entries()) await this.#watcher.patch(start + i, patch);
        for (const signal of signals) this.#watcher.signal?.(signal);
        release();
      });
    });
  }
}

exports.Watch = Watch;
