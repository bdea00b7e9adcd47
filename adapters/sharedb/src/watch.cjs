// Follows a document from now on, through any number of failures, until stopped.
"use strict";
const { CtrmError, closedError, isKind, messageOf } = require("./errors.cjs");

/** After this many failures in a row, a watch is more than just moving to another peer. */
const TROUBLE = 12;

/**
 * @typedef {object} Watcher
 * @property {(timestamp: number, patch: Uint8Array) => Promise<void>} [patch]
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
  /** @type {number | undefined} The timestamp of the last patch that has arrived. */
  #after;
  /** Settles once all that have arrived are consumed. */
  #consumed = Promise.resolve();
  #live = false;
  #wasLive = false;
  #failures = 0;
  #lastFailure = "no peer has answered";
  /** @type {Set<(error?: unknown) => void>} */
  #waiting = new Set();

  /**
   * @param {import("./client.cjs").Client} client
   * @param {string} name
   * @param {Watcher} watcher
   */
  constructor(client, name, watcher) {
    this.#client = client;
    this.#name = name;
    this.#watcher = watcher;
    this.#run();
  }

  /**
   * Waits until the watcher gets whatever is committed or sent. If that fails,
   * the watch still goes on trying.
   * @returns {Promise<void>}
   */
  established() {
    return new Promise((resolve, reject) => {
      if (this.#stop.signal.aborted) throw closedError();
      if (this.#live) return resolve();
      const { timeout } = this.#client;
      const timer = setTimeout(() => {
        end(new CtrmError("unavailable", `could not watch "${this.#name}" within ${timeout} ms: ${this.#lastFailure}`));
      }, timeout);
      /** @param {unknown} [error] */
      const end = (error) => {
        clearTimeout(timer);
        this.#waiting.delete(end);
        if (error) reject(error);
        else resolve();
      };
      this.#waiting.add(end);
    });
  }

  stop() {
    this.#stop.abort();
    for (const end of this.#waiting) end(closedError());
  }

  async #run() {
    const { signal } = this.#stop;
    while (!signal.aborted) {
      try {
        await this.#attempt();
      } catch (error) {
        if (!signal.aborted) this.#failed(error);
      }
      this.#live = false;
      await this.#consumed;
      await this.#client.pause(this.#failures++, signal);
    }
  }

  /** @param {unknown} error */
  #failed(error) {
    this.#lastFailure = messageOf(error);
    if (this.#wasLive && this.#failures === TROUBLE) this.#watcher.troubled(this.#lastFailure);
    if (error instanceof CtrmError && error.kind === "trimmed") this.#after = error.trimmed;
    // Without a timestamp, this comes from a call that has already done its retrying.
    if (this.#after === undefined || isKind(error, "forbidden")) for (const end of this.#waiting) end(error);
  }

  async #attempt() {
    let after = (this.#after ??= await this.#client.timestamp(this.#name));
    const request = { op: "watch", name: this.#name, after, signals: Boolean(this.#watcher.signal) };
    await this.#client.attempt(request, this.#stop.signal, ({ timestamp = 0, patches = [], signals = [] }, release) => {
      // Only the first page is linearizable. If that is behind, the cluster was
      // restored or recovered, and will issue those timestamps again.
      if (!this.#live && timestamp < after) {
        this.#after = timestamp;
        throw new CtrmError("conflict", `"${this.#name}" has gone back to timestamp ${timestamp}`);
      }
      if (!this.#live) this.#comeAlive();
      if (patches.length + signals.length === 0) return;
      const first = after + 1;
      this.#after = after += patches.length;
      this.#consumed = this.#consumed.then(async () => {
        for (const [i, patch] of patches.entries()) await this.#watcher.patch?.(first + i, patch);
        for (const signal of signals) this.#watcher.signal?.(signal);
        release();
      });
    });
  }

  #comeAlive() {
    if (this.#wasLive) this.#watcher.resumed?.();
    this.#live = this.#wasLive = true;
    this.#failures = 0;
    for (const end of this.#waiting) end();
  }
}

exports.Watch = Watch;
