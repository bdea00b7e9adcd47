// ShareDB servers and clients for tests. All that is made here ends with its test.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { promisify } from "node:util";
import { createAdapters } from "ctrm-sharedb";
import ShareDB from "sharedb";
import { Cluster, until } from "../../../integration/clients/cluster.js";

export { until };
export const JSON0 = "http://sharejs.org/types/JSONv0";

/** The hooks put a cluster here. */
export const shared = { cluster: undefined };
/** What ShareDB's logger was warned of during this test. */
export const warnings = [];

const cleanups = [];

export function defer(cleanup) {
  cleanups.push(cleanup);
}

export async function cleanUp() {
  while (cleanups.length > 0) await cleanups.pop()();
}

export const newPrefix = () => `${randomUUID()}/`;

/** Calls a method that takes a callback last. */
export const ask = (object, method, ...args) => promisify(object[method]).apply(object, args);

export async function ownCluster(options) {
  const cluster = await Cluster.start(options);
  defer(() => cluster.stop());
  return cluster;
}

/** @returns a ShareDB backend, by default on the shared cluster under a prefix of its own */
export function server(options) {
  const adapters = createAdapters({ urls: shared.cluster.urls, prefix: newPrefix(), ...options });
  const backend = new ShareDB({ ...adapters, presence: true, doNotForwardSendPresenceErrorsToClient: true });
  defer(() => ask(backend, "close"));
  return backend;
}

/** @returns two backends that share their documents, each on its own peer */
export function twoServers(prefix = newPrefix()) {
  return shared.cluster.urls.slice(1).map((urls) => server({ urls, prefix }));
}

/** @returns a document that a new client has subscribed to */
export async function subscribed(backend, collection = "notes", id = "a") {
  const doc = backend.connect().get(collection, id);
  await ask(doc, "subscribe");
  return doc;
}

/** Reads, applies and commits as ShareDB does, but publishes nothing. */
export async function commit(db, op, collection = "notes", id = "a") {
  const snapshot = await ask(db, "getSnapshot", collection, id, { $submit: true }, null);
  op = { v: snapshot.v, ...op };
  assert.ifError(ShareDB.ot.apply(snapshot, op));
  return ask(db, "commit", collection, id, op, snapshot, null);
}

export const create = (data) => ({ create: { type: JSON0, data } });
export const increment = { op: [{ p: ["n"], na: 1 }] };
export const read = (db, collection = "notes", id = "a") => ask(db, "getSnapshot", collection, id, null, null);

/** @returns the array in which the channel's messages gather */
export async function listen(pubsub, channel) {
  const messages = [];
  (await ask(pubsub, "subscribe", channel)).on("data", (message) => messages.push(message));
  return messages;
}

/** Uses the shared cluster's HTTP API on one document. */
export async function http(method, name, rest = "", body = undefined) {
  const response = await fetch(`${shared.cluster.urls[0]}/v1/docs/${encodeURIComponent(name)}${rest}`, { method, body });
  const text = await response.text();
  assert.ok(response.ok, text);
  return text && JSON.parse(text);
}

export async function storedNames(prefix) {
  const response = await fetch(`${shared.cluster.urls[0]}/v1/docs?deleted=true&prefix=${encodeURIComponent(prefix)}`);
  return (await response.json()).docs.map((doc) => doc.name);
}
