// What the adapters use of ShareDB. Its published types leave out the members
// that a subclass needs, so they are described here.
"use strict";

/**
 * @typedef {{v: number, m?: unknown, c?: string, d?: string, i?: string}} Op
 * @typedef {{id: string, v: number, type: string | null, data: unknown, m: unknown}} Snapshot
 * @typedef {{metadata?: boolean} | null | undefined} ReadOptions
 */

/**
 * @template [T=void]
 * @typedef {(error: unknown, result?: T) => void} Callback
 */

/**
 * @typedef {import("node:events").EventEmitter & {
 *   _defaultCallback: Callback,
 *   _emit(channel: string, data: unknown): void,
 *   close(callback?: Callback): void,
 * }} PubSubBase
 */

/**
 * @type {{
 *   DB: new () => object,
 *   PubSub: new () => PubSubBase,
 *   Error: new (code: string, message: string) => Error,
 *   logger: {warn(...messages: unknown[]): void},
 * }}
 */
const ShareDB = /** @type {any} */ (require("sharedb"));

/**
 * Calls back outside the promise's chain, so that what the callback throws is
 * an uncaught exception, as with any other adapter.
 * @template T
 * @param {Promise<T>} promise
 * @param {Callback<T>} [callback]
 */
function callBack(promise, callback = () => {}) {
  promise.then(
    (result) => process.nextTick(callback, null, result),
    (error) => process.nextTick(callback, error),
  );
}

/** @param {string} message */
function warn(message) {
  ShareDB.logger.warn(`ctrm-sharedb: ${message}`);
}

exports.ShareDB = ShareDB;
exports.callBack = callBack;
exports.warn = warn;
