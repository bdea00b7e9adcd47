// Faults between the adapters and the cluster, each at an exact moment.
import assert from "node:assert/strict";
import { signalName } from "../src/names.cjs";
import { Proxy } from "./proxy.js";
import {
  ask, commit, create, http, increment, listen, newPrefix, ownCluster, read, server, shared, subscribed, until, warnings,
} from "./support.js";

/** A busy machine can miss the short timeouts of these tests, so what only prepares them is retried. */
const readForSubmit = (db) => until(() => ask(db, "getSnapshot", "notes", "a", { $submit: true }, null));

describe("when a connection fails", () => {
  let prefix, name, proxy, rival;
  beforeEach(async () => {
    prefix = newPrefix();
    name = `${prefix}notes/a`;
    proxy = await Proxy.to(shared.cluster.urls[0]);
    rival = server({ prefix }).db;
    await commit(rival, create({ n: 0 }));
  });

  /** Starts to commit n = 1, and returns once the proxy holds its request, or its reply. */
  async function heldCommit(direction, options) {
    const { db } = server({ urls: proxy.url, prefix, ...options });
    const snapshot = await readForSubmit(db);
    const held = proxy.hold(direction);
    Object.assign(snapshot, { v: 2, data: { n: 1 } });
    const outcome = ask(db, "commit", "notes", "a", { v: 1, ...increment }, snapshot, null).catch((error) => error);
    await until(async () => (direction === "requests" ? held.size() > 100 : (await read(rival)).v === 2));
    return { db, held, outcome };
  }

  it("a commit whose reply is lost succeeds, once, though others have followed it", async () => {
    const { outcome } = await heldCommit("replies");
    await commit(rival, increment);
    proxy.cut();
    assert.equal(await outcome, true);
    assert.equal((await read(rival)).v, 3);
  });

  it("a commit whose request is delayed past its retry is applied once", async () => {
    const { held, outcome } = await heldCommit("requests");
    proxy.hangUp();
    assert.equal(await outcome, true);
    const before = proxy.replied;
    held.release();
    await until(() => proxy.replied > before + 20);
    assert.equal((await read(rival)).v, 2);
  });

  it("a commit whose request is lost can still lose its race", async () => {
    const { outcome } = await heldCommit("requests");
    await commit(rival, { op: [{ p: ["n"], na: 10 }] });
    proxy.cut();
    assert.equal(await outcome, false);
    assert.deepEqual((await read(rival)).data, { n: 10 });
  });

  it("a commit that cannot be settled in time has an unknown outcome", async () => {
    const { outcome } = await heldCommit("replies", { timeout: 1000 });
    proxy.down = true;
    proxy.cut();
    assert.equal((await outcome).code, "ERR_CTRM_OUTCOME_UNKNOWN");
  });

  it("so has one that closing cuts short", async () => {
    const { db, outcome } = await heldCommit("replies");
    await ask(db, "close");
    assert.equal((await outcome).code, "ERR_CTRM_OUTCOME_UNKNOWN");
  });

  it("a commit leaves a peer that has fallen silent", async () => {
    const { outcome } = await heldCommit("replies", { urls: [proxy.url, shared.cluster.urls[1]] });
    assert.equal(await outcome, true);
  });

  it("what was never sent is unavailable, and says where it was tried", async () => {
    const { db, pubsub } = server({ urls: proxy.url, prefix, timeout: 500 });
    const snapshot = await readForSubmit(db);
    proxy.down = true;
    proxy.cut();
    const error = { code: "ERR_CTRM_UNAVAILABLE", message: new RegExp(new URL(proxy.url).host) };
    await Promise.all([assert.rejects(read(db), error), assert.rejects(listen(pubsub, "x"), error)]);
    await assert.rejects(ask(db, "commit", "notes", "a", { v: 1, del: true }, Object.assign(snapshot, { v: 2 }), null), error);
    proxy.down = false;
    await until(() => listen(pubsub, "x"));
  });

  it("a subscription does not count on a shared watch that is down", async () => {
    const { db, pubsub } = server({ urls: proxy.url, prefix, timeout: 500 });
    assert.equal(signalName(prefix, "$presence.abc"), signalName(prefix, "$presence.504"));
    await until(() => listen(pubsub, "$presence.abc"));
    proxy.down = true;
    proxy.cut();
    await assert.rejects(read(db));
    await assert.rejects(listen(pubsub, "$presence.504"), { code: "ERR_CTRM_UNAVAILABLE" });
  });

  it("subscribers get the last op after an outage that is longer than the timeout", async () => {
    const doc = await until(() => subscribed(server({ urls: proxy.url, prefix, timeout: 1000 })));
    proxy.down = true;
    proxy.cut();
    await commit(rival, increment);
    await until(() => warnings.some((warning) => /subscriptions are interrupted/.test(warning)));
    proxy.down = false;
    await until(() => doc.data.n === 1);
  });

  it("a subscription goes on past ops that were trimmed meanwhile", async () => {
    const messages = await listen(server({ urls: proxy.url, prefix }).pubsub, "notes.a");
    proxy.hold("replies");
    for (let i = 0; i < 3; i++) await commit(rival, increment);
    await http("POST", name, "/trim?through=3");
    proxy.cut();
    await until(() => messages.length > 0);
    assert.deepEqual(messages.map((op) => op.v), [3]);
  });

  it("a subscription follows a cluster that was restored to an earlier state", async () => {
    for (let i = 0; i < 200; i++) await commit(rival, increment);
    const { pubsub, db } = server({ urls: proxy.url, prefix });
    const messages = await listen(pubsub, "notes.a");
    proxy.target = (await ownCluster({ peers: 1 })).urls[0];
    proxy.cut();
    await commit(db, create({ n: 0 }));
    await until(async () => (await commit(db, increment)) && messages.length > 0);
    assert.ok(messages[0].v < 200, `the first op to arrive has the version ${messages[0].v}`);
  });
});
