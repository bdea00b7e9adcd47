// ShareDB's pub/sub adapter. It stores nothing.
//
// A document's subscribers get its ops from the document's own patches. So they
// get every op, in order, even if the server that committed it died before it
// could publish. All other messages, such as presence, travel as signals.
"use strict";
const { CtrmError, closedError, messageOf } = require("./errors.cjs");
const { decodeOp } = require("./format.cjs");
const { channelName, documentName, splitChannel } = require("./names.cjs");
const { Inbox, Outbox } = require("./parcels.cjs");
const { ShareDB, callBack, warn } = require("./sharedb.cjs");
const { Watch } = require("./watch.cjs");

/** @import { Callback, Op } from "./sharedb.cjs" */

/**
 * @typedef {object} Feed a watch on behalf of a channel
 * @property {Watch} watch
 * @property {Map<number, string>} projections by version, those through which this server committed an op
 */

const PRESENCE = "$presence.";
/** An outage hits all subscriptions at once, and one line is enough. */
const WARN_EVERY_MS = 10_000;

class CtrmPubSub extends ShareDB.PubSub {
  #client;
  #prefix;
  #link;
  #outbox;
  /** @type {Map<string, Map<string, Feed>>} by channel and document name */
  #channels = new Map();
  #closed = false;
  #warnedAt = -Infinity;

  /**
   * @param {import("./client.cjs").Client} client
   * @param {string} prefix
   * @param {import("./link.cjs").Link} link
   */
  constructor(client, prefix, link) {
    super();
    this.#client = client;
    this.#prefix = prefix;
    this.#link = link;
    this.#outbox = new Outbox((name, data) => client.call({ op: "signal", name, data }));
    link.beforeRead = (collection, id) => this.#followDotted(collection, id);
    // ShareDB publishes ops without a callback, and an "error" event that nobody hears would end the process.
    /** @type {Callback} */
    this._defaultCallback = (error) => {
      if (!error) return;
      if (this.listenerCount("error") > 0) this.emit("error", error);
      else this.#warn(messageOf(error));
    };
  }

  /** @param {Callback} [callback] */
  close(callback) {
    this.#closed = true;
    super.close();
    for (const channel of this.#channels.keys()) this.#drop(channel);
    // Ending the streams makes ShareDB publish that its clients have left. The client waits for that.
    callBack(this.#client.close(), callback);
  }

  /**
   * @param {string} channel
   * @param {Callback} callback
   */
  _subscribe(channel, callback) {
    callBack(this.#subscribe(channel), callback);
  }

  /**
   * @param {string} channel
   * @param {Callback} callback
   */
  _unsubscribe(channel, callback) {
    this.#drop(channel);
    process.nextTick(callback);
  }

  /**
   * @param {string[]} channels
   * @param {any} data
   * @param {Callback} callback
   */
  _publish(channels, data, callback) {
    callBack(this.#publish(channels, data), callback);
  }

  /** @param {string} channel */
  async #subscribe(channel) {
    if (this.#closed) throw closedError();
    const name = channelName(this.#prefix, channel);
    const inbox = new Inbox();
    this.#channels.set(channel, new Map());
    const feed = this.#follow(channel, name, splitChannel(channel), {
      signal: (signal, emit) => inbox.receive(signal).forEach(emit),
      resumed: () => this.#requestPresence(channel),
    });
    try {
      await feed.watch.established;
    } catch (error) {
      this.#drop(channel);
      throw error;
    }
  }

  /**
   * The channel "a.b.c" does not say whether its collection is "a" or "a.b".
   * Subscribing assumes the first. But ShareDB reads a document right after it
   * subscribes, and that tells which other one to follow, before the read is made.
   * @param {string} collection
   * @param {string} id
   */
  async #followDotted(collection, id) {
    const channel = `${collection}.${id}`;
    const feeds = this.#channels.get(channel);
    if (!feeds || !collection.includes(".")) return;
    const name = documentName(this.#prefix, collection, id);
    const feed = feeds.get(name) ?? this.#follow(channel, name, [collection, id]);
    try {
      await feed.watch.established;
    } catch (error) {
      if (feeds.get(name) === feed) feeds.delete(name);
      if (this.#channels.get(channel) === feeds) throw error;
    }
  }

  /**
   * @param {string} channel
   * @param {string} name
   * @param {[collection: string, id: string] | undefined} document
   * @param {{signal: (signal: Uint8Array, emit: (data: unknown) => void) => void, resumed: () => void}} [signals]
   * @returns {Feed}
   */
  #follow(channel, name, document, signals) {
    const feeds = this.#channels.get(channel);
    /** @type {Feed["projections"]} */
    const projections = new Map();
    // On a tick of its own, what a subscriber throws cannot end the watch.
    /** @param {unknown} data */
    const emit = (data) => process.nextTick(() => this.#channels.get(channel) === feeds && this._emit(channel, data));
    const watch = new Watch(this.#client, name, {
      patch: async (timestamp, patch) => {
        if (!document) return;
        // ShareDB knows a client's own op by its projection, which it names only
        // when it publishes. A patch can get here before its commit has returned.
        await this.#link.settled(name, timestamp);
        try {
          const op = decodeOp(name, timestamp, patch);
          delete op.m;
          [op.c, op.d] = document;
          if (projections.has(op.v)) op.i = projections.get(op.v);
          emit(op);
        } catch (error) {
          this.#warn(messageOf(error));
        }
        for (const version of projections.keys()) if (version < timestamp) projections.delete(version);
      },
      signal: signals && ((signal) => signals.signal(signal, emit)),
      resumed: signals?.resumed,
      troubled: (reason) => this.#warn(`subscriptions are interrupted, and will catch up: ${reason}`),
    });
    const feed = { watch, projections };
    feeds?.set(name, feed);
    return feed;
  }

  /** @param {string} channel */
  #drop(channel) {
    for (const feed of this.#channels.get(channel)?.values() ?? []) feed.watch.stop();
    this.#channels.delete(channel);
  }

  /**
   * @param {string[]} channels
   * @param {any} data
   */
  async #publish(channels, data) {
    if (this.#link.stored.delete(data)) {
      const { c = "", d = "", i, v } = /** @type {Op} */ (data);
      const own = `${c}.${d}`;
      if (i !== undefined) this.#channels.get(own)?.get(documentName(this.#prefix, c, d))?.projections.set(v, i);
      channels = channels.filter((channel) => channel !== own);
    }
    const json = JSON.stringify(data);
    // A stream takes null for its end.
    if (json === undefined || json === "null") throw new CtrmError("invalid", `a message cannot be ${json}`);
    const names = channels.map((channel) => channelName(this.#prefix, channel));
    await Promise.all(names.map((name) => this.#outbox.send(name, json)));
  }

  /**
   * Asks all clients to repeat their presence, as ShareDB does for a new subscriber.
   * @param {string} channel
   */
  #requestPresence(channel) {
    if (!channel.startsWith(PRESENCE)) return;
    this._publish([channel], { ch: channel.slice(PRESENCE.length), r: true }, this._defaultCallback);
  }

  /** @param {string} message */
  #warn(message) {
    if (performance.now() - this.#warnedAt < WARN_EVERY_MS) return;
    this.#warnedAt = performance.now();
    warn(message);
  }
}

exports.CtrmPubSub = CtrmPubSub;
