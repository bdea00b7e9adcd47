// Carries messages of any size over signals, in each sender's order and without
// repeats. Servers of different releases share a cluster, so this format is fixed.
//
// A parcel is a JSON array of messages, cut into as many signals as it needs:
//
//   format (1) | sender (8) | parcel (6) | index (2) | count (2) | bytes
//
// A sender numbers its parcels upwards. Numbers are big-endian.
"use strict";
const { randomBytes } = require("node:crypto");
const { CtrmError } = require("./errors.cjs");

const FORMAT = 1;
const [SENDER, PARCEL, INDEX, COUNT, HEADER] = [1, 9, 15, 17, 19];
const PIECE = (64 << 10) - HEADER;
const MAX_MESSAGE = 16 << 20;
const MAX_PIECES = Math.ceil((MAX_MESSAGE + 2) / PIECE);
/** Bounds what waits to be sent, with each message counted as MESSAGE_COST more than its size. */
const MAX_WAITING = 64 << 20;
const MESSAGE_COST = 256;
/** How many senders a channel remembers. Each restart of a server makes a new one. */
const MAX_SENDERS = 256;

/** @typedef {{json: string, size: number, resolve: () => void, reject: (error: unknown) => void}} Waiting */

class Outbox {
  #signal;
  #sender = randomBytes(PARCEL - SENDER);
  #lastParcel = 0;
  /** @type {Map<string, Waiting[]>} It has a name while that is being drained. */
  #queues = new Map();
  #waiting = 0;

  /** @param {(name: string, data: Buffer) => Promise<unknown>} signal */
  constructor(signal) {
    this.#signal = signal;
  }

  /**
   * @param {string} name
   * @param {string} json
   * @returns {Promise<void>} fulfilled once the cluster has taken the message
   */
  async send(name, json) {
    const size = Buffer.byteLength(json);
    if (size > MAX_MESSAGE) throw new CtrmError("too_large", `a message has ${size} bytes, and may have ${MAX_MESSAGE}`);
    if (this.#waiting + size + MESSAGE_COST > MAX_WAITING) {
      throw new CtrmError("overloaded", `${MAX_WAITING >> 20} MiB of messages already wait for the cluster`);
    }
    this.#waiting += size + MESSAGE_COST;
    try {
      await /** @type {Promise<void>} */ (
        new Promise((resolve, reject) => {
          const message = { json, size, resolve, reject };
          const queue = this.#queues.get(name);
          if (queue) queue.push(message);
          else this.#drain(name, [message]);
        })
      );
    } finally {
      this.#waiting -= size + MESSAGE_COST;
    }
  }

  /**
   * Signals in flight have no order, so they go one at a time. The messages
   * that gather meanwhile share the next.
   * @param {string} name
   * @param {Waiting[]} queue
   */
  async #drain(name, queue) {
    this.#queues.set(name, queue);
    while (queue.length > 0) {
      let count = 1;
      for (let size = queue[0].size + 2; count < queue.length; count++) {
        if ((size += queue[count].size + 1) > PIECE) break;
      }
      const messages = queue.splice(0, count);
      try {
        await this.#sendParcel(name, Buffer.from(`[${messages.map((message) => message.json)}]`));
        for (const message of messages) message.resolve();
      } catch (error) {
        for (const message of messages) message.reject(error);
      }
    }
    this.#queues.delete(name);
  }

  /**
   * @param {string} name
   * @param {Buffer} parcel
   */
  async #sendParcel(name, parcel) {
    const count = Math.ceil(parcel.length / PIECE);
    const header = Buffer.alloc(HEADER, FORMAT);
    this.#sender.copy(header, SENDER);
    header.writeUIntBE(++this.#lastParcel, PARCEL, INDEX - PARCEL);
    header.writeUInt16BE(count, COUNT);
    for (let index = 0; index < count; index++) {
      header.writeUInt16BE(index, INDEX);
      await this.#signal(name, Buffer.concat([header, parcel.subarray(index * PIECE, (index + 1) * PIECE)]));
    }
  }
}

/** Takes the signals of one name. */
class Inbox {
  /** @type {Map<string, {parcel: number, next: number, pieces: Buffer[]}>} from least to most recently heard */
  #senders = new Map();

  /**
   * Drops a signal that is repeated, late or foreign, and a parcel that lacks a piece.
   * @param {Uint8Array} bytes
   * @returns {unknown[]} the messages that this signal completes
   */
  receive(bytes) {
    // The copy lets go of the WebSocket message that the signal is part of.
    const signal = Buffer.from(bytes);
    if (signal.length <= HEADER || signal[0] !== FORMAT) return [];
    const sender = signal.toString("hex", SENDER, PARCEL);
    const parcel = signal.readUIntBE(PARCEL, INDEX - PARCEL);
    const [index, count] = [signal.readUInt16BE(INDEX), signal.readUInt16BE(COUNT)];

    let state = this.#senders.get(sender);
    if (!state || parcel > state.parcel) state = { parcel, next: 0, pieces: [] };
    this.#senders.delete(sender);
    this.#senders.set(sender, state);
    if (this.#senders.size > MAX_SENDERS) this.#senders.delete(this.#senders.keys().next().value ?? "");

    if (parcel !== state.parcel || index !== state.next || index >= count || count > MAX_PIECES) return [];
    state.pieces.push(signal.subarray(HEADER));
    if (++state.next < count) return [];
    try {
      const messages = JSON.parse(Buffer.concat(state.pieces.splice(0)).toString());
      return Array.isArray(messages) ? messages : [];
    } catch {
      return [];
    }
  }
}

exports.Inbox = Inbox;
exports.Outbox = Outbox;
