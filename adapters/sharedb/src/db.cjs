// ShareDB's database adapter. format.cjs says what it stores.
"use strict";
const { CtrmError, isKind } = require("./errors.cjs");
const { decodeOp, decodeSnapshot, encodeOp, encodePatch, encodeSnapshot, utf8 } = require("./format.cjs");
const { documentName } = require("./names.cjs");
const { ShareDB, callBack } = require("./sharedb.cjs");

/** @import { Callback, Op, ReadOptions, Snapshot } from "./sharedb.cjs" */
/** @import { Request, Result } from "./connection.cjs" */
/** @typedef {{name: string, timestamp: number, content: string, snapshot: Omit<Snapshot, "id">}} Stored */

const MAX_PAGE = 10_000;

class CtrmDB extends ShareDB.DB {
  #client;
  #prefix;
  #link;
  /**
   * ShareDB commits the very snapshot that it read for the submit, after changing
   * it. Knowing what that was read from spares a second read, and cannot go stale.
   * @type {WeakMap<Snapshot, Omit<Stored, "snapshot">>}
   */
  #origins = new WeakMap();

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
  }

  /** @param {Callback} [callback] */
  close(callback) {
    callBack(this.#client.close(), callback);
  }

  /**
   * Calls back with false only if the op is not stored, and never will be.
   * @param {string} collection
   * @param {string} id
   * @param {Op} op
   * @param {Snapshot} snapshot
   * @param {unknown} _options
   * @param {Callback<boolean>} callback
   */
  commit(collection, id, op, snapshot, _options, callback) {
    let finish = () => {};
    const run = async () => {
      const name = documentName(this.#prefix, collection, id);
      if (!Number.isSafeInteger(snapshot.v) || snapshot.v < 1) {
        throw new CtrmError("invalid", `the snapshot's version must be a positive integer, not ${snapshot.v}`);
      }
      finish = this.#link.committing(name, snapshot.v);
      return this.#commit(name, op, snapshot);
    };
    callBack(run(), (error, succeeded) => {
      finish();
      callback(error, succeeded);
    });
  }

  /**
   * @param {string} collection
   * @param {string} id
   * @param {{$submit?: boolean} | null | undefined} fields ShareDB itself applies projections
   * @param {ReadOptions} options
   * @param {Callback<Snapshot>} callback
   */
  getSnapshot(collection, id, fields, options, callback) {
    const run = async () => {
      const name = documentName(this.#prefix, collection, id);
      await this.#link.beforeRead(collection, id);
      const { snapshot: stored, ...origin } = await this.#load(name);
      const snapshot = { id, ...stored };
      if (fields?.$submit) this.#origins.set(snapshot, origin);
      else if (!options?.metadata) snapshot.m = null;
      return snapshot;
    };
    callBack(run(), callback);
  }

  /**
   * Returns the ops with from ≤ v < to, as far as they are committed.
   * @param {string} collection
   * @param {string} id
   * @param {number | null | undefined} from
   * @param {number | null | undefined} to
   * @param {ReadOptions} options
   * @param {Callback<Op[]>} callback
   */
  getOps(collection, id, from, to, options, callback) {
    const run = async () => {
      const name = documentName(this.#prefix, collection, id);
      for (const version of [from, to]) {
        if (version == null || (Number.isSafeInteger(version) && version >= 0)) continue;
        throw new CtrmError("invalid", `a version must be an integer from 0 up, not ${JSON.stringify(version)}`);
      }
      await this.#link.beforeRead(collection, id);
      const ops = await this.#ops(name, from ?? 0, to ?? Infinity);
      if (!options?.metadata) for (const op of ops) delete op.m;
      return ops;
    };
    callBack(run(), callback);
  }

  /**
   * @param {string} _collection
   * @param {unknown} _query
   * @param {unknown} _fields
   * @param {unknown} _options
   * @param {Callback} callback
   */
  query(_collection, _query, _fields, _options, callback) {
    const message = "ctrm-sharedb does not support queries; fetch or subscribe to documents by id";
    process.nextTick(callback, new ShareDB.Error("ERR_DATABASE_METHOD_NOT_IMPLEMENTED", message));
  }

  /**
   * @param {string} name
   * @param {Op} op
   * @param {Snapshot} snapshot
   */
  async #commit(name, op, snapshot) {
    // All is encoded before the first wait, during which the caller may change it.
    const [expect, encodedOp, content] = [snapshot.v - 1, encodeOp(op), encodeSnapshot(snapshot)];
    let origin = this.#origins.get(snapshot);
    if (origin?.name !== name || origin.timestamp !== expect) origin = await this.#load(name);
    if (origin.timestamp !== expect) return false;
    try {
      await this.#client.update(name, { type: "text", expect, patches: [encodePatch(encodedOp, origin.content, content)] });
    } catch (error) {
      if (isKind(error, "conflict")) return false;
      throw error;
    }
    this.#link.stored.add(op);
    return true;
  }

  /**
   * @param {string} name
   * @returns {Promise<Stored>}
   */
  async #load(name) {
    const { timestamp = 0, data, missing } = await this.#read({ op: "get", name });
    const content = utf8(data);
    const snapshot = missing ? { v: timestamp, type: null, data: undefined, m: null } : decodeSnapshot(name, timestamp, content);
    return { name, timestamp, content, snapshot };
  }

  /**
   * @param {string} name
   * @param {number} after
   * @param {number} through
   */
  async #ops(name, after, through) {
    const ops = [];
    while (after < through) {
      const limit = Math.min(through - after, MAX_PAGE);
      const { timestamp = 0, patches = [], missing } = await this.#read({ op: "patches", name, after, limit });
      if (missing && after < timestamp) {
        throw new CtrmError("trimmed", `"${name}" was deleted from the cluster, with its ops up to version ${timestamp}`);
      }
      for (const patch of patches) ops.push(decodeOp(name, ++after, patch));
      // Ops that are committed meanwhile are left out, or a busy document could keep this going.
      through = Math.min(through, timestamp);
    }
    return ops;
  }

  /**
   * A document that was deleted from the cluster keeps its timestamp, and a
   * commit that expected 0 would lose its race for ever. So this finds that out.
   * @param {Request} request
   * @returns {Promise<Result & {missing?: boolean}>}
   */
  async #read(request) {
    const read = () =>
      this.#client.call(request).catch((error) => {
        if (!isKind(error, "not_found")) throw error;
      });
    const result = await read();
    if (result) return result;
    const timestamp = await this.#client.timestamp(request.name);
    // It may also have been created just now.
    return (timestamp > 0 && (await read())) || { timestamp, missing: true };
  }
}

exports.CtrmDB = CtrmDB;
