// One WebSocket to one peer, with many operations in flight. It never retries.
//
// When it fails, an operation that was not sent yet gets "unavailable", and one
// that was gets "outcome_unknown". The safety of commits rests on that.
"use strict";
const { decodeMulti, encode } = require("@msgpack/msgpack");
const { WebSocket } = require("ws");
const { CtrmError, messageOf } = require("./errors.cjs");
const { isToken } = require("./options.cjs");

const MAX_MESSAGE = 65 << 20;
/** A long message goes out in fragments with pings between, so that a slow link is not taken for a dead one. */
const FRAGMENT = 256 << 10;
const BEAT_MS = 1000;
/** Beats are counted, not timed, so that a stall of this process is not blamed on the peer. */
const MAX_SILENT_BEATS = 4;
/** What a patch or signal takes of a watch's credit, beyond its bytes. */
const ITEM_COST = 32;

/**
 * @typedef {{op: string, name: string, [field: string]: unknown}} Request
 * @typedef {{timestamp?: number, first?: number, data?: Uint8Array, patches?: Uint8Array[], signals?: Uint8Array[]}} Result
 * @typedef {{id?: number, more?: boolean, result?: Result, error?: {code: string, detail: string, trimmed?: number}}} Frame
 * @typedef {(page: Result, release: () => void) => void} OnPage
 *   must call release once the page is consumed, and may throw to end the watch
 * @typedef {{request: Request, onPage?: OnPage, end: (error: unknown, result?: Result) => void}} Operation
 */

class Connection {
  #url;
  /** @type {WebSocket | undefined} */
  #socket;
  #opened = false;
  /** @type {Map<number, Operation>} */
  #operations = new Map();
  #lastId = 0;
  #heart;
  #silentBeats = 0;
  /** @type {CtrmError | undefined} Why it has ended. */
  failure;
  failedAt = 0;

  /**
   * @param {URL} url
   * @param {import("./api.cjs").Options["token"]} token
   */
  constructor(url, token) {
    this.#url = url;
    this.#heart = setInterval(() => this.#beat(), BEAT_MS);
    this.#dial(token).catch((error) => this.#lose(messageOf(error)));
  }

  get load() {
    return this.#operations.size;
  }

  /**
   * Runs one operation. A watch without onPage ends with its first page.
   * @param {Request} request
   * @param {AbortSignal} signal
   * @param {OnPage} [onPage]
   * @returns {Promise<Result>}
   */
  run(request, signal, onPage) {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      const id = ++this.#lastId;
      const abort = () => {
        const kind = this.#opened ? "outcome_unknown" : "unavailable";
        this.#cancel(id, new CtrmError(kind, `${this.#url.host} has not answered`));
      };
      /** @type {Operation["end"]} */
      const end = (error, result = {}) => {
        this.#operations.delete(id);
        signal.removeEventListener("abort", abort);
        if (error) reject(error);
        else resolve(result);
      };
      this.#operations.set(id, { request, onPage, end });
      signal.addEventListener("abort", abort);
      if (signal.aborted) abort();
      else this.#send({ id, ...request });
    });
  }

  close() {
    this.#lose("the connection was closed");
  }

  /** @param {import("./api.cjs").Options["token"]} source */
  async #dial(source) {
    let token;
    try {
      token = typeof source === "function" ? await source() : source;
      if (source !== undefined && !isToken(token)) throw new Error("it returned no token");
    } catch (cause) {
      throw new Error(`the token function failed: ${messageOf(cause)}`, { cause });
    }
    if (this.failure) return;
    const socket = new WebSocket(this.#url, "ctrm.v1", {
      headers: token ? { Authorization: `Bearer ${token.trim()}` } : {},
      maxPayload: MAX_MESSAGE,
      perMessageDeflate: false,
    });
    this.#socket = socket;
    socket.on("unexpected-response", (_, response) => this.#refused(response));
    socket.on("upgrade", (response) => {
      socket.once("open", () => response.socket.on("data", () => (this.#silentBeats = 0)));
    });
    socket.on("open", () => {
      this.#opened = true;
      this.#silentBeats = 0;
      for (const [id, { request }] of this.#operations) this.#send({ id, ...request });
    });
    socket.on("message", (message) => this.#receive(/** @type {Buffer} */ (message)));
    socket.on("error", (error) => this.#lose(messageOf(error)));
    socket.on("close", (code, reason) => this.#lose(`the connection ended with ${code} ${reason}`.trim()));
  }

  /** @param {import("node:http").IncomingMessage} response */
  #refused(response) {
    let body = "";
    response.setEncoding("utf8");
    response.on("data", (text) => (body = (body + text).slice(0, 4096)));
    response.on("error", (error) => this.#lose(messageOf(error)));
    response.on("end", () => {
      const status = response.statusCode;
      let detail = `HTTP status ${status}`;
      try {
        detail = JSON.parse(body).detail ?? detail;
      } catch {
        // It came from a proxy, or from something else than a peer.
      }
      const kind = status === 401 ? "unauthorized" : status === 403 ? "forbidden" : "unavailable";
      const message = `${this.#url.host} refused the connection: ${detail}`;
      this.#fail(new CtrmError(kind, message, { handshake: kind !== "unavailable" }));
    });
  }

  /** @param {Buffer} message */
  #receive(message) {
    try {
      for (const frame of decodeMulti(message)) this.#dispatch(/** @type {Frame} */ (frame));
    } catch (error) {
      this.#lose(`a message is malformed: ${messageOf(error)}`);
    }
  }

  /** @param {Frame} frame */
  #dispatch({ id = 0, more, result = {}, error }) {
    const operation = this.#operations.get(id);
    if (!operation) return;
    if (error) return operation.end(new CtrmError(error.code, error.detail, { trimmed: error.trimmed }));
    if (!more) return operation.end(undefined, result);
    if (!operation.onPage) return this.#cancel(id, undefined, result);
    const items = [...(result.patches ?? []), ...(result.signals ?? [])];
    const credit = items.reduce((sum, item) => sum + item.length + ITEM_COST, 0);
    try {
      operation.onPage(result, () => this.#send({ id, credit }));
    } catch (reason) {
      this.#cancel(id, reason);
    }
  }

  /**
   * @param {number} id
   * @param {unknown} error
   * @param {Result} [result]
   */
  #cancel(id, error, result) {
    this.#operations.get(id)?.end(error, result);
    this.#send({ id, cancel: true });
  }

  /** @param {object} frame */
  #send(frame) {
    if (this.#socket?.readyState !== WebSocket.OPEN) return;
    let rest = encode(frame);
    for (; rest.length > FRAGMENT; rest = rest.subarray(FRAGMENT)) {
      this.#socket.send(rest.subarray(0, FRAGMENT), { fin: false });
      this.#socket.ping();
    }
    this.#socket.send(rest);
  }

  #beat() {
    if (++this.#silentBeats > MAX_SILENT_BEATS) {
      const silent = this.#socket ? "the peer" : "the token function";
      this.#lose(`${silent} has not answered for ${(MAX_SILENT_BEATS * BEAT_MS) / 1000} s`);
    } else if (this.#socket?.readyState === WebSocket.OPEN) {
      this.#socket.ping();
    }
  }

  /** @param {string} reason */
  #lose(reason) {
    this.#fail(new CtrmError("unavailable", `${this.#url.host}: ${reason}`));
  }

  /** @param {CtrmError} failure */
  #fail(failure) {
    if (this.failure) return;
    this.failure = failure;
    this.failedAt = performance.now();
    clearInterval(this.#heart);
    this.#socket?.terminate();
    const error = this.#opened ? new CtrmError("outcome_unknown", failure.message) : failure;
    for (const operation of this.#operations.values()) operation.end(error);
  }
}

exports.Connection = Connection;
