// Channels on top of signals. Many channels share a name and its watch, so each
// message in a parcel is the pair [channel, data].
"use strict";
const { CtrmError } = require("./errors.cjs");
const { signalName } = require("./names.cjs");
const { Inbox, Outbox } = require("./parcels.cjs");
const { Watch } = require("./watch.cjs");

/**
 * @typedef {object} Listener
 * @property {(channel: string, data: unknown) => void} message
 * @property {(channel: string) => void} resumed says that messages may have been missed
 * @property {(reason: string) => void} troubled
 */

class Signals {
  #client;
  #prefix;
  #listener;
  #outbox;
  /** @type {Map<string, {watch: Watch, channels: Set<string>}>} by name */
  #watches = new Map();

  /**
   * @param {import("./client.cjs").Client} client
   * @param {string} prefix
   * @param {Listener} listener
   */
  constructor(client, prefix, listener) {
    this.#client = client;
    this.#prefix = prefix;
    this.#listener = listener;
    this.#outbox = new Outbox((name, data) => client.call({ op: "signal", name, data }));
  }

  /**
   * @param {string} channel
   * @param {unknown} data
   */
  async send(channel, data) {
    // A subscriber's stream would take this for its end.
    if (data == null) throw new CtrmError("invalid", `a message cannot be ${data}`);
    await this.#outbox.send(signalName(this.#prefix, channel), JSON.stringify([channel, data]));
  }

  /**
   * Waits until the channel's messages arrive. Even if that fails, call leave.
   * @param {string} channel
   */
  listen(channel) {
    const name = signalName(this.#prefix, channel);
    const shared = this.#watches.get(name) ?? this.#watch(name);
    this.#watches.set(name, shared);
    shared.channels.add(channel);
    return shared.watch.established();
  }

  /** @param {string} channel */
  leave(channel) {
    const name = signalName(this.#prefix, channel);
    const shared = this.#watches.get(name);
    if (!shared?.channels.delete(channel) || shared.channels.size > 0) return;
    shared.watch.stop();
    this.#watches.delete(name);
  }

  /** @param {string} name */
  #watch(name) {
    const inbox = new Inbox();
    /** @type {Set<string>} */
    const channels = new Set();
    const watch = new Watch(this.#client, name, {
      signal: (signal) => {
        for (const message of inbox.receive(signal)) {
          const [channel, data] = Array.isArray(message) ? message : [];
          if (channels.has(channel) && data != null) this.#listener.message(channel, data);
        }
      },
      resumed: () => channels.forEach((channel) => this.#listener.resumed(channel)),
      troubled: this.#listener.troubled,
    });
    return { watch, channels };
  }
}

exports.Signals = Signals;
