// ShareDB's pub/sub adapter. It stores nothing.
//
// A document's subscribers get its ops from the document's own patches. So they
// get every op, in order, even if the server that committed it died before it
// could publish. All other messages, such as presence, travel as signals.
"use strict";
const { closedError, messageOf } = require("./errors.cjs");
const { decodeOp } = require("./format.cjs");
const { documentName, splitChannel } = require("./names.cjs");
const { ShareDB, callBack, warn } = require("./sharedb.cjs");
const { Signals } = require("./signals.cjs");
const { Watch } = require("./watch.cjs");

/** @import { Callback, Op } from "./sharedb.cjs" */

/**
 * @typedef {object} Feed the watch of a document on behalf of its channel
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
  #signals;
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
    this.#signals = new Signals(client, prefix, {
      message: (channel, data) => this.#deliver(channel, this.#channels.get(channel), data),
      resumed: (channel) => this.#requestPresence(channel),
      troubled: (reason) => this.#troubled(reason),
    });
    link.beforeRead = (collection, id) => this.#beforeRead(collection, id);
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
    const listening = this.#signals.listen(channel);
    /** @type {Map<string, Feed>} */
    const feeds = new Map();
    this.#channels.set(channel, feeds);
    const document = channel.startsWith(PRESENCE) ? undefined : splitChannel(channel);
    try {
      await Promise.all([listening, document && this.#follow(feeds, ...document)]);
    } catch (error) {
      this.#drop(channel);
      throw error;
    }
  }

  /**
   * The channel "a.b.c" does not say whether its collection is "a" or "a.b", and
   * subscribing assumes the first. But ShareDB reads a document right after it
   * subscribes. That tells which one is meant, in time to miss none of its ops.
   * @param {string} collection
   * @param {string} id
   */
  async #beforeRead(collection, id) {
    const channel = `${collection}.${id}`;
    const feeds = this.#channels.get(channel);
    if (!feeds || (!collection.includes(".") && !channel.startsWith(PRESENCE))) return;
    try {
      await this.#follow(feeds, collection, id);
    } catch (error) {
      if (this.#channels.get(channel) === feeds) throw error;
    }
  }

  /**
   * Adds a document to the feeds of its channel, and waits until it is followed.
   * @param {Map<string, Feed>} feeds
   * @param {string} c the collection
   * @param {string} d the id
   */
  #follow(feeds, c, d) {
    const name = documentName(this.#prefix, c, d);
    const known = feeds.get(name);
    if (known) return known.watch.established();
    /** @type {Feed["projections"]} */
    const projections = new Map();
    const watch = new Watch(this.#client, name, {
      patch: async (timestamp, patch) => {
        // ShareDB knows a client's own op by its projection, which it names only
        // when it publishes. A patch can get here before its commit has returned.
        await this.#link.settled(name, timestamp);
        try {
          const op = { ...decodeOp(name, timestamp, patch), c, d };
          delete op.m;
          if (projections.has(op.v)) op.i = projections.get(op.v);
          this.#deliver(`${c}.${d}`, feeds, op);
        } catch (error) {
          this.#warn(messageOf(error));
        }
        for (const version of projections.keys()) if (version < timestamp) projections.delete(version);
      },
      troubled: (reason) => this.#troubled(reason),
    });
    feeds.set(name, { watch, projections });
    return watch.established();
  }

  /**
   * Emits on a tick of its own, so that what a subscriber throws cannot end a watch.
   * @param {string} channel
   * @param {Map<string, Feed> | undefined} feeds tells the subscription from a later one
   * @param {unknown} data
   */
  #deliver(channel, feeds, data) {
    process.nextTick(() => this.#channels.get(channel) === feeds && this._emit(channel, data));
  }

  /** @param {string} channel */
  #drop(channel) {
    for (const feed of this.#channels.get(channel)?.values() ?? []) feed.watch.stop();
    this.#channels.delete(channel);
    this.#signals.leave(channel);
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
    await Promise.all(channels.map((channel) => this.#signals.send(channel, data)));
  }

  /**
   * Asks all clients to repeat their presence, as ShareDB does for a new subscriber.
   * @param {string} channel
   */
  #requestPresence(channel) {
    if (!channel.startsWith(PRESENCE)) return;
    this._publish([channel], { ch: channel.slice(PRESENCE.length), r: true }, this._defaultCallback);
  }

  /** @param {string} reason */
  #troubled(reason) {
    this.#warn(`subscriptions are interrupted, and will resume: ${reason}`);
  }

  /** @param {string} message */
  #warn(message) {
    if (performance.now() - this.#warnedAt < WARN_EVERY_MS) return;
    this.#warnedAt = performance.now();
    warn(message);
  }
}

exports.CtrmPubSub = CtrmPubSub;
