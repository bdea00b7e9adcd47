// Ways to reach a peer's rooms: the stock provider, a bare socket, and the log.
import { once } from "node:events";
import WebSocket from "ws";
import { WebsocketProvider } from "y-websocket";
import * as Y from "yjs";
import { until } from "./cluster.js";

// Each provider listens for the exit of the process.
process.setMaxListeners(100);

export const serverUrl = (peer) => `${peer.url.replace("http", "ws")}/v1/yjs`;

/** A stock provider on a new document, which hears only from its peer. */
export class Editor extends WebsocketProvider {
  /** The close events that the peer has caused. */
  closes = [];

  constructor(peer, room, params = {}) {
    super(serverUrl(peer), room, new Y.Doc(), { WebSocketPolyfill: WebSocket, disableBc: true, params });
    this.on("connection-close", (event) => event && this.closes.push({ code: event.code, reason: event.reason }));
  }

  get text() {
    return this.doc.getText("text");
  }

  /** The names in all awareness states. */
  get present() {
    return [...this.awareness.getStates().values()].flatMap((state) => state.name ?? []).sort();
  }

  async ready() {
    await until(() => this.synced);
    return this;
  }

  destroy() {
    super.destroy();
    this.doc.destroy();
  }
}

export const [STEP1, STEP2, UPDATE] = [0, 1, 2];

/** Speaks the sync protocol with no document behind it. */
export class Socket {
  #ws;
  #inbox = [[], [], []];
  #wake = () => {};
  /** @type {{code: number, reason: string} | undefined} */
  closed;

  static async open(peer, room) {
    const socket = new Socket();
    socket.#ws = new WebSocket(`${serverUrl(peer)}/${room}`);
    socket.#ws.on("message", (data) => {
      // A sync message is 0, the step, the payload's length as a varint, and the payload.
      const start = 1 + data.findIndex((byte, i) => i >= 2 && byte < 0x80);
      if (data[0] === 0) socket.#inbox[data[1]].push(data.subarray(start));
      socket.#wake();
    });
    socket.#ws.on("close", (code, reason) => {
      socket.closed = { code, reason: `${reason}` };
      socket.#wake();
    });
    await once(socket.#ws, "open");
    return socket;
  }

  send(step, payload) {
    const varint = (n) => (n < 0x80 ? [n] : [n | 0x80, ...varint(n >>> 7)]);
    this.#ws.send(Buffer.concat([Uint8Array.of(0, step, ...varint(payload.length)), payload]));
  }

  /** Returns the next payload of a step, or undefined once the socket has closed. */
  async next(step) {
    while (this.#inbox[step].length === 0 && !this.closed) await new Promise((resolve) => (this.#wake = resolve));
    return this.#inbox[step].shift();
  }

  /** Returns what the room has beyond a state vector. */
  ask(vector = Uint8Array.of(0)) {
    this.send(STEP1, vector);
    return this.next(STEP2);
  }

  close() {
    this.#ws.close();
  }
}

/** A room's document, through the ordinary HTTP routes. */
export class Log {
  constructor(peer, name, token) {
    this.url = `${peer.url}/v1/docs/${encodeURIComponent(name)}`;
    this.headers = token ? { Authorization: `Bearer ${token}` } : {};
  }

  async call(method, path, body) {
    const reply = await fetch(this.url + path, { method, body, headers: this.headers });
    if (!reply.ok) throw new Error(`${method} ${path}: ${await reply.text()}`);
    return reply;
  }

  async head() {
    return (await this.call("GET", "")).json();
  }

  async append(updates) {
    const patches = updates.map((update) => Buffer.from(update).toString("base64"));
    return (await this.call("POST", "/batch", JSON.stringify({ patches }))).json();
  }

  /** Returns the snapshot, if the log is trimmed, and the patches after the trim. */
  async updates() {
    const { trimmed, timestamp } = await this.head();
    const updates = trimmed > 0 ? [new Uint8Array(await (await this.call("GET", "/snapshot")).arrayBuffer())] : [];
    for (let after = trimmed; after < timestamp; ) {
      const { patches } = await (await this.call("GET", `/patches?after=${after}`)).json();
      updates.push(...patches.map(({ patch }) => Buffer.from(patch, "base64")));
      after += patches.length;
    }
    return updates;
  }
}

/** Returns the updates of someone who types, corrects and moves about, one for each key. */
export function keystrokes(count, draw) {
  const doc = Object.assign(new Y.Doc(), { clientID: 2 ** 31 + draw(1e6) });
  const [text, updates] = [doc.getText("text"), []];
  doc.on("update", (update) => updates.push(update));
  for (let at = 0; updates.length < count; ) {
    if (draw(50) === 0) at = draw(text.length + 1);
    if (at > 0 && draw(10) === 0) text.delete(--at, 1);
    else text.insert(at++, "etaoin shrdlu"[draw(13)]);
  }
  return { doc, updates };
}
