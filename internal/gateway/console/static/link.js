// The page's one connection to the cluster. It is a WebSocket, because a watch
// over HTTP/1.1 would hold one of the six connections that a browser allows all
// its windows to a host.
import { decode, encode } from "./msgpack.js";
import { pause } from "./time.js";

const CONNECT_TIMEOUT = 3000;
/** A peer answers any operation, and gives a watch a sign of life, well within this. */
const SILENCE = 20_000;
const [FIRST_PAUSE, MAX_PAUSE] = [100, 1000];

/** An error with one of the codes in docs/api.md. */
export class Problem extends Error {
  /** @param {{code: string, detail: string, timestamp?: number, trimmed?: number}} fields */
  constructor({ code, detail, timestamp = 0, trimmed = 0 }) {
    super(detail);
    this.code = code;
    this.timestamp = timestamp;
    this.trimmed = trimmed;
  }

  /**
   * @param {unknown} error
   * @returns {Problem} the error, unless it is a fault in this page, which is thrown on
   */
  static from(error) {
    if (error instanceof Problem) return error;
    throw error;
  }

  /** Whether a write that ended with this may have been applied. */
  get uncertain() {
    return this.code === "outcome_unknown" || this.code === "internal";
  }

  /** Whether the same request may succeed later. */
  get passing() {
    return this.uncertain || ["unavailable", "overloaded", "unauthorized", "disk_full"].includes(this.code);
  }
}

/**
 * @param {number} bytes
 * @returns {string} that many random bytes in hexadecimal
 */
export function randomId(bytes) {
  return Array.from(crypto.getRandomValues(new Uint8Array(bytes)), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/**
 * @typedef {{peer: string, cluster: string, version: string}} Status
 * @typedef {{op: string, resolve: (result: any) => void, reject: (problem: Problem) => void, onPage?: (page: any) => void}} Operation
 */

export class Link {
  /** "locked" says that the peer wants a token, or another one. @type {"connecting" | "open" | "locked"} */
  state = "connecting";
  /** Why the token was refused. */
  refusal = "";
  /** The peer that the link last reached. @type {Status | null} */
  status = null;
  token = "";
  onChange = () => {};

  /** @type {WebSocket | null} */
  #socket = null;
  /** @type {Map<number, Operation>} */
  #operations = new Map();
  #lastId = 0;
  #heard = 0;
  /** @type {(() => void)[]} */
  #waiting = [];
  #unlock = () => {};

  /**
   * Keeps the link connected for as long as the page lives.
   * @param {() => string[]} candidates the base URLs of the peers to try, best first
   */
  async run(candidates) {
    for (let wait = FIRST_PAUSE; ; wait = Math.min(2 * wait, MAX_PAUSE)) {
      for (const base of candidates()) {
        const outcome = await this.#use(base);
        if (outcome === "failed") continue;
        if (outcome === "locked") await new Promise((resolve) => (this.#unlock = () => resolve(null)));
        this.#become("connecting");
        wait = FIRST_PAUSE;
        break;
      }
      await pause(wait);
    }
  }

  /** @param {string} token the one to connect with from now on */
  useToken(token) {
    this.token = token;
    this.#socket?.close();
    this.#unlock();
  }

  /**
   * Sends a plain HTTP request.
   * @param {URL} url
   * @param {string} [method]
   * @returns {Promise<any>} the reply's JSON
   */
  async fetch(url, method = "GET") {
    /** @type {Record<string, string>} */
    const headers = this.token ? { Authorization: `Bearer ${this.token}` } : {};
    let reply, body;
    try {
      reply = await fetch(url, { method, headers, signal: AbortSignal.timeout(CONNECT_TIMEOUT) });
      body = await reply.json();
    } catch {
      throw new Problem({ code: "unavailable", detail: `${url.host} does not answer` });
    }
    if (!reply.ok) throw new Problem(body);
    return body;
  }

  /** @returns {Promise<void>} settles once the link is open */
  async ready() {
    if (this.state !== "open") await new Promise((resolve) => this.#waiting.push(() => resolve(null)));
  }

  /**
   * Runs an operation of docs/websocket.md. Fields of the result that are 0 or empty are absent.
   * @param {string} op
   * @param {Record<string, unknown>} [fields]
   * @returns {Promise<any>}
   */
  call(op, fields) {
    return new Promise((resolve, reject) => this.#start({ op, resolve, reject }, fields));
  }

  /**
   * @param {Record<string, unknown>} fields
   * @param {(page: any) => void} onPage
   * @param {AbortSignal} signal
   * @returns {Promise<void>} rejects with the reason for which the watch ended
   */
  async watch(fields, onPage, signal) {
    let id = 0;
    const cancel = () => this.#send({ id, cancel: true });
    signal.addEventListener("abort", cancel);
    try {
      if (!signal.aborted) await new Promise((resolve, reject) => (id = this.#start({ op: "watch", resolve, reject, onPage }, fields)));
    } finally {
      signal.removeEventListener("abort", cancel);
    }
  }

  /**
   * @param {Operation} operation
   * @param {Record<string, unknown>} [fields]
   */
  #start(operation, fields) {
    const id = ++this.#lastId;
    if (this.#operations.size === 0) this.#heard = Date.now();
    if (this.#send({ id, op: operation.op, ...fields })) this.#operations.set(id, operation);
    else operation.reject(new Problem({ code: "unavailable", detail: "no peer is within reach" }));
    return id;
  }

  /** @param {Record<string, unknown>} frame */
  #send(frame) {
    if (this.#socket?.readyState !== WebSocket.OPEN) return false;
    this.#socket.send(encode(frame));
    return true;
  }

  /** @param {Link["state"]} state */
  #become(state) {
    this.state = state;
    if (state === "open") for (const wake of this.#waiting.splice(0)) wake();
    this.onChange();
  }

  /**
   * Uses one peer for as long as it serves.
   * @param {string} base
   * @returns {Promise<"failed" | "locked" | "served">}
   */
  async #use(base) {
    let status;
    try {
      // A page cannot see why a handshake was refused, so this asks first.
      status = await this.fetch(new URL("v1/status", base));
    } catch (error) {
      const problem = Problem.from(error);
      if (problem.code !== "unauthorized") return "failed";
      this.refusal = this.token && problem.message;
      this.#become("locked");
      return "locked";
    }
    const url = new URL("console/connect", base).href.replace(/^http/, "ws");
    const socket = (this.#socket = new WebSocket(url, this.token ? ["ctrm.v1", `bearer.${this.token}`] : ["ctrm.v1"]));
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => this.#receive(new Uint8Array(data));
    socket.onopen = () => {
      this.status = status;
      this.#become("open");
    };
    this.#heard = Date.now();
    await new Promise((resolve) => {
      const end = () => resolve(clearInterval(watchdog));
      const watchdog = setInterval(() => {
        const silent = Date.now() - this.#heard;
        if (this.state === "open" ? this.#operations.size > 0 && silent > SILENCE : silent > CONNECT_TIMEOUT) end();
      }, 1000);
      socket.onclose = end;
    });
    socket.onmessage = this.#socket = null;
    socket.close();
    for (const { op, reject } of this.#operations.values()) {
      reject(new Problem({ code: op === "update" ? "outcome_unknown" : "unavailable", detail: "the connection to the peer was lost" }));
    }
    this.#operations.clear();
    return this.state === "open" ? "served" : "failed";
  }

  /** @param {Uint8Array} message */
  #receive(message) {
    this.#heard = Date.now();
    for (const { id, result = {}, error, more } of decode(message)) {
      const operation = this.#operations.get(id);
      if (more) {
        operation?.onPage?.(result);
        /** @type {Uint8Array[]} */
        const items = [...(result.patches ?? []), ...(result.signals ?? [])];
        if (items.length > 0) this.#send({ id, credit: items.reduce((cost, item) => cost + item.length + 32, 0) });
        continue;
      }
      this.#operations.delete(id);
      if (error) operation?.reject(new Problem(error));
      else operation?.resolve(result);
    }
  }
}

/**
 * Repeats an update under one key until the outcome is known, or attempts run out.
 * @param {Link} link
 * @param {Record<string, unknown>} fields
 * @returns {Promise<{first: number}>}
 */
export async function update(link, fields) {
  const key = randomId(16);
  for (let attempt = 1; ; attempt++) {
    try {
      return await link.call("update", { ...fields, key });
    } catch (error) {
      const problem = Problem.from(error);
      if (!problem.uncertain && (attempt === 1 || !problem.passing)) throw problem;
      if (attempt === 5) throw new Problem({ code: "outcome_unknown", detail: `the update may or may not have been applied: ${problem.message}` });
      await pause(MAX_PAUSE);
    }
  }
}
