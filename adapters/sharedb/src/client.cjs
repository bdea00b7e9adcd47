// A client of the whole cluster: it picks a peer, and retries through the
// others. It knows nothing of ShareDB.
"use strict";
const { randomInt, randomUUID } = require("node:crypto");
const { setImmediate: nextTurn, setTimeout: sleep } = require("node:timers/promises");
const { Connection } = require("./connection.cjs");
const { CtrmError, closedError, isKind } = require("./errors.cjs");

/** @import { OnPage, Request, Result } from "./connection.cjs" */

/** Just below the 8,192 requests that a peer takes on a connection. */
const MAX_LOAD = 8000;
/** Enough for the 65,536 watches that a peer takes in all. */
const MAX_CONNECTIONS = 8;
/** For this long a failure answers for its peer, so that a thousand retries are not a thousand dials. */
const REDIAL_MS = 200;
const FIRST_BACKOFF_MS = 10;
const LAST_BACKOFF_MS = 1000;
/** How long close waits for the calls in flight. */
const GRACE_MS = 2000;
/** The cluster's limit. Far beyond it a peer would not refuse but hang up, which fails all else in flight. */
const MAX_UPDATE = 16 << 20;

/** Only the group gives these, and it then rules out the earlier attempts of the same call. */
const VERDICTS = ["conflict", "bad_patch", "wrong_type"];

class Client {
  #token;
  /** @type {{url: URL, connections: Connection[]}[]} */
  #peers;
  #current = 0;
  /** @type {Map<AbortController, Promise<unknown>>} */
  #calls = new Map();
  /** @type {Promise<void> | undefined} */
  #closing;
  #closed = false;

  /** @param {import("./options.cjs").Settings} settings */
  constructor({ urls, token, timeout }) {
    this.#peers = urls.map((url) => ({ url, connections: [] }));
    this.#token = token;
    this.timeout = timeout;
  }

  /**
   * Retries a read or a signal until it has an answer, or time is up.
   * @param {Request} request
   */
  call(request) {
    return this.#timed((signal) => this.#retry(() => request, signal));
  }

  /**
   * Applies an update at most once. Every error but "outcome_unknown" says that
   * it was not applied, and never will be.
   * @param {string} name
   * @param {{type: string, expect: number, patches: Uint8Array[]}} fields
   */
  async update(name, fields) {
    const size = fields.patches.reduce((sum, patch) => sum + patch.length, 0);
    if (size > MAX_UPDATE) {
      throw new CtrmError("too_large", `the update of "${name}" has ${size} bytes, and may have ${MAX_UPDATE}; make smaller changes`);
    }
    const request = { op: "update", name, ...fields, key: randomUUID(), call: randomInt(1, 2 ** 48) };
    return this.#timed(async (signal) => {
      let doubt = false;
      try {
        return await this.#retry(
          (attempt) => ({ ...request, attempt }),
          signal,
          (error) => (doubt ||= isKind(error, "outcome_unknown", "internal")),
        );
      } catch (cause) {
        if (!doubt || isKind(cause, ...VERDICTS)) throw cause;
        const reason = /** @type {Error} */ (cause).message;
        throw new CtrmError("outcome_unknown", `the update of "${name}" may or may not be committed: ${reason}`, { cause });
      }
    });
  }

  /**
   * Returns a name's latest timestamp. Unlike a read, a watch tells that of a deleted document too.
   * @param {string} name
   */
  async timestamp(name) {
    return (await this.call({ op: "watch", name, after: Number.MAX_SAFE_INTEGER })).timestamp ?? 0;
  }

  /**
   * Makes one attempt. If the peer may be at fault, later ones go to the next.
   * @param {Request} request
   * @param {AbortSignal} signal
   * @param {OnPage} [onPage]
   */
  async attempt(request, signal, onPage) {
    if (this.#closed) throw closedError();
    const index = this.#current;
    try {
      return await this.#connection(index).run(request, signal, onPage);
    } catch (error) {
      const moveOn = error instanceof CtrmError && (error.transient || error.handshake) && !signal.aborted;
      if (moveOn && this.#current === index) this.#current = (index + 1) % this.#peers.length;
      throw error;
    }
  }

  /**
   * Waits before a retry, twice as long after each round of the peers, and with
   * jitter so that what failed together does not return together.
   * @param {number} failures how many in a row came before the last
   * @param {AbortSignal} signal ends the wait early
   */
  async pause(failures, signal) {
    const limit = Math.min(FIRST_BACKOFF_MS * 2 ** Math.floor(failures / this.#peers.length), LAST_BACKOFF_MS);
    await sleep((limit * (1 + Math.random())) / 2, undefined, { signal }).catch(() => {});
  }

  /** Lets the calls in flight finish, and those that they lead to, for a moment. Then it ends all. */
  close() {
    return (this.#closing ??= this.#shutDown());
  }

  async #shutDown() {
    const stop = () => {
      this.#closed = true;
      for (const call of this.#calls.keys()) call.abort();
    };
    const timer = setTimeout(stop, GRACE_MS);
    do {
      await Promise.allSettled(this.#calls.values());
      await nextTurn();
    } while (this.#calls.size > 0 && !this.#closed);
    clearTimeout(timer);
    stop();
    for (const peer of this.#peers) for (const connection of peer.connections) connection.close();
  }

  /** @param {(signal: AbortSignal) => Promise<Result>} run */
  async #timed(run) {
    const call = new AbortController();
    const timer = setTimeout(() => call.abort(), this.timeout);
    const result = run(call.signal);
    this.#calls.set(call, result);
    try {
      return await result;
    } finally {
      clearTimeout(timer);
      this.#calls.delete(call);
    }
  }

  /**
   * @param {(attempt: number) => Request} request
   * @param {AbortSignal} signal
   * @param {(error: CtrmError) => void} [onFailure]
   */
  async #retry(request, signal, onFailure) {
    /** @type {Set<string>} */
    const reasons = new Set();
    /** @type {Set<CtrmError>} */
    const refusals = new Set();
    for (let attempt = 0; !signal.aborted; attempt++) {
      try {
        return await this.attempt(request(attempt), signal);
      } catch (error) {
        if (!(error instanceof CtrmError && (error.transient || error.handshake))) throw error;
        onFailure?.(error);
        // A token can expire on its way, and peers differ in their clocks and
        // settings. So it is given up only when one more than all have refused it.
        if (error.handshake && refusals.add(error).size > this.#peers.length) throw error;
        if (reasons.size <= this.#peers.length) reasons.add(error.message);
      }
      await this.pause(attempt, signal);
    }
    if (this.#closed) throw closedError();
    const [refusal] = refusals;
    const message = `no peer served the request within ${this.timeout} ms: ${[...reasons].join("; ")}`;
    throw new CtrmError(refusal?.kind ?? "unavailable", message);
  }

  /** @param {number} index */
  #connection(index) {
    const peer = this.#peers[index];
    peer.connections = peer.connections.filter((c) => !c.failure || performance.now() - c.failedAt < REDIAL_MS);
    const found = peer.connections.find((c) => c.load < MAX_LOAD);
    if (found) return found;
    if (peer.connections.length >= MAX_CONNECTIONS) {
      throw new CtrmError("overloaded", `${MAX_CONNECTIONS * MAX_LOAD} operations are in flight at ${peer.url.host}`);
    }
    const connection = new Connection(peer.url, this.#token);
    peer.connections.push(connection);
    return connection;
  }
}

exports.Client = Client;
