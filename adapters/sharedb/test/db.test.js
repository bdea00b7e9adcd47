import assert from "node:assert/strict";
import { createAdapters } from "ctrm-sharedb";
import { encodeOp, encodePatch, encodeSnapshot } from "../src/format.cjs";
import { Proxy } from "./proxy.js";
import { JSON0, ask, commit, create, http, increment, newPrefix, read, server, shared, subscribed, twoServers, until } from "./support.js";

describe("the database adapter", () => {
  let prefix, name;
  beforeEach(() => {
    prefix = newPrefix();
    name = `${prefix}notes/a`;
  });

  it("stores a small patch for a small op on a large document", async () => {
    const doc = await subscribed(server({ prefix }));
    await ask(doc, "create", { first: 0, rows: Array.from({ length: 50_000 }, (_, i) => `row ${i} 😀`), last: 0 });
    await ask(doc, "submitOp", [{ p: ["first"], na: 1 }, { p: ["rows", 123, 0], si: "new " }, { p: ["last"], na: 1 }]);
    const size = JSON.stringify((await http("GET", name, "/patches?after=1")).patches).length;
    assert.ok(size < 600, `${size} bytes`);
    assert.deepEqual((await read(server({ prefix }).db)).data, doc.data);
  });

  it("stores what middleware does to the snapshot, even if it replaces it", async () => {
    const [backend, other] = twoServers();
    backend.use("commit", (request, next) => {
      const { snapshot } = request;
      request.snapshot = { ...snapshot, data: { ...snapshot.data, stamp: snapshot.v }, m: { ...snapshot.m, by: "me" } };
      next();
    });
    const doc = await subscribed(backend);
    await ask(doc, "create", { n: 0 });
    await ask(doc, "submitOp", increment.op);
    const snapshot = await ask(other.db, "getSnapshot", "notes", "a", null, { metadata: true });
    assert.deepEqual([snapshot.data, snapshot.m.by], [{ n: 1, stamp: 2 }, "me"]);
  });

  it("does not read a long history to commit, and pages through it for getOps", async () => {
    const length = 25_000;
    const content = (v) => (v === 0 ? "" : encodeSnapshot({ v, type: JSON0, data: { n: v - 1 } }));
    const patch = (v) => encodePatch(encodeOp(v ? increment : create({ n: 0 })), content(v), content(v + 1));
    for (let v = 0; v < length; v += 5000) {
      await http("POST", name, "/batch?type=text", `{"patches":[${Array.from({ length: 5000 }, (_, i) => patch(v + i))}]}`);
    }
    const proxy = await Proxy.to(shared.cluster.urls[1]);
    const { db } = server({ urls: proxy.url, prefix });
    assert.equal(await commit(db, increment), true);
    assert.deepEqual((await read(db)).data, { n: length });
    assert.ok(proxy.replied < 2000, `${proxy.replied} bytes`);

    const versions = async (from, to) => (await ask(db, "getOps", "notes", "a", from, to, null)).map((op) => op.v);
    assert.deepEqual(await versions(0, null), [...Array(length + 1).keys()]);
    assert.deepEqual(await versions(length, length + 9), [length]);
    assert.deepEqual(await versions(length + 5, null), []);
  });

  it("loses the race with a version that is not the next", async () => {
    const { db } = server();
    await commit(db, create({}));
    for (const v of [1, 3]) assert.equal(await ask(db, "commit", "notes", "a", { v: v - 1, del: true }, { v }, null), false);
  });

  it("goes on after a trim, and says which ops are gone", async () => {
    const { db } = server({ prefix });
    for (const op of [create({ n: 0 }), increment, increment]) await commit(db, op);
    await http("POST", name, "/trim?through=3");
    assert.equal(await commit(db, increment), true);
    assert.deepEqual((await read(db)).data, { n: 3 });
    assert.equal((await ask(db, "getOps", "notes", "a", 3, null, null)).length, 1);
    await assert.rejects(ask(db, "getOps", "notes", "a", 2, null, null), { code: "ERR_CTRM_TRIMMED" });
  });

  it("lets a document be created again after it was deleted from the cluster", async () => {
    const [backend, other] = twoServers(prefix);
    const before = await subscribed(other);
    await ask(before, "create", { n: 0 });
    await http("DELETE", name);
    await assert.rejects(ask(backend.db, "getOps", "notes", "a", 0, null, null), { code: "ERR_CTRM_TRIMMED" });
    const [doc, after] = [await subscribed(backend), await subscribed(other)];
    assert.deepEqual([doc.type, doc.version], [null, 1]);
    before.connection.close();
    await ask(doc, "create", { n: 5 });
    await until(() => after.data?.n === 5);
  });

  it("refuses an op that is too large, and stays usable", async () => {
    const { db } = server();
    for (const size of [9 << 20, 34 << 20]) {
      await assert.rejects(commit(db, create("x".repeat(size))), { code: "ERR_CTRM_TOO_LARGE" });
    }
    assert.equal(await commit(db, create("x")), true);
  });

  it("tells clients that there are no queries", async () => {
    const connection = server().connect();
    for (const method of ["createFetchQuery", "createSubscribeQuery"]) {
      await assert.rejects(ask(connection, method, "notes", {}, null), {
        code: "ERR_DATABASE_METHOD_NOT_IMPLEMENTED",
        message: /does not support queries/,
      });
    }
  });

  it("names what is wrong with an argument", async () => {
    const { db } = server();
    const invalid = (message) => ({ code: "ERR_CTRM_INVALID", message });
    await assert.rejects(read(db, "notes", 7), invalid(/the id must be a string/));
    await assert.rejects(ask(db, "getOps", "notes", "a", 0.5, null, null), invalid(/version must be an integer/));
    await assert.rejects(ask(db, "commit", "notes", "a", {}, { v: 0 }, null), invalid(/version must be a positive/));
  });

  it("finishes a commit in flight when it closes, and then refuses", async () => {
    const { db } = server();
    const committed = commit(db, create({}));
    await ask(db, "close");
    assert.equal(await committed, true);
    await assert.rejects(read(db), { code: "ERR_CTRM_CLOSED" });
  });
});

describe("createAdapters", () => {
  it("names what is wrong with an option", () => {
    const urls = "http://127.0.0.1:7400";
    for (const [options, message] of [
      [undefined, /urls must name at least one peer/],
      [{ urls: [] }, /urls must name at least one peer/],
      [{ url: urls }, /no option "url"/],
      [{ urls: [urls, "127.0.0.1:7400"] }, /urls\[1\] is not an http/],
      [{ urls: `${urls}?token=t` }, /urls\[0\] must have no user, query/],
      [{ urls, token: "" }, /token must be/],
      [{ urls, prefix: "a\n" }, /prefix must be/],
      [{ urls, prefix: "é".repeat(65) }, /prefix must be/],
      [{ urls, timeout: Infinity }, /timeout must be/],
    ]) {
      assert.throws(() => createAdapters(options), { name: "TypeError", message });
    }
  });
});
