// Pins what is stored. Data of format 1 exists, so never change these expectations: add others.
import assert from "node:assert/strict";
import { documentName } from "../src/names.cjs";
import { JSON0, ask, commit, create, http, newPrefix, read, server, storedNames } from "./support.js";

const OPS = [
  { v: 0, src: "s", seq: 1, create: { type: "t", data: "😀" }, m: { ts: 1 } },
  { v: 1, src: "s", seq: 2, op: [1, "!"], m: { ts: 2 } },
  { v: 2, del: true },
];
const SNAPSHOTS = [
  { id: "a", v: 1, type: "t", data: "😀", m: { mtime: 1 } },
  { id: "a", v: 2, type: "t", data: "😀!", m: { mtime: 2 } },
  { id: "a", v: 3, type: null, data: undefined, m: null },
];
const CONTENTS = [
  '{"format":1,"v":1,"type":"t","m":{"mtime":1},"data":"😀"}',
  '{"format":1,"v":2,"type":"t","m":{"mtime":2},"data":"😀!"}',
  '{"format":1,"v":3,"type":null,"m":null}',
];
const PATCHES = [
  [[0, 0, '{"format":1,"op":{"v":0,"src":"s","seq":1,"create":{"type":"t","data":"😀"},"m":{"ts":1}}}'], [0, 89, ""], [0, 0, CONTENTS[0]]],
  [[0, 0, '{"format":1,"op":{"v":1,"src":"s","seq":2,"op":[1,"!"],"m":{"ts":2}}}'], [0, 69, ""], [16, 1, "2"], [42, 1, "2"], [54, 0, "!"]],
  [[0, 0, '{"format":1,"op":{"v":2,"del":true}}'], [0, 36, ""], [16, 40, '3,"type":null,"m":null']],
];

describe("the stored format", () => {
  let prefix, name, db;
  beforeEach(() => {
    prefix = newPrefix();
    name = `${prefix}notes/a`;
    db = server({ prefix }).db;
  });

  it("is written as format 1, for a type that is not even registered", async () => {
    for (const [i, op] of OPS.entries()) {
      assert.equal(await ask(db, "commit", "notes", "a", op, SNAPSHOTS[i], null), true);
      assert.deepEqual(await http("GET", name), { name, type: "text", timestamp: i + 1, trimmed: 0, content: CONTENTS[i] });
    }
    // The splices after the second may be any that give that content.
    const { patches } = await http("GET", name, "/patches");
    assert.deepEqual(patches.map(({ patch }) => patch.slice(0, 2)), PATCHES.map((patch) => patch.slice(0, 2)));
  });

  it("is read as format 1", async () => {
    for (const [i, patch] of PATCHES.entries()) {
      await http("POST", name, "/patches?type=text", JSON.stringify(patch));
      assert.deepEqual(await ask(db, "getSnapshot", "notes", "a", null, { metadata: true }), SNAPSHOTS[i]);
    }
    assert.deepEqual(await ask(db, "getOps", "notes", "a", 0, null, { metadata: true }), OPS);
  });

  it("is refused if it is newer", async () => {
    await http("POST", name, "/patches?type=text", JSON.stringify([[0, 0, '{"format":2}']]));
    const error = { code: "ERR_CTRM_BAD_FORMAT", message: /has the format 2; upgrade/ };
    await assert.rejects(read(db), error);
    await assert.rejects(ask(db, "getOps", "notes", "a", 0, null, null), error);
  });

  it("is refused if something else has written it", async () => {
    const error = { code: "ERR_CTRM_BAD_FORMAT", message: /was not written by ctrm-sharedb/ };
    await commit(db, create({}));
    await http("POST", name, "/patches", JSON.stringify([[1, 0, " "]]));
    await assert.rejects(read(db), error);
    await assert.rejects(ask(db, "getOps", "notes", "a", 0, null, null), error);
    await http("POST", `${prefix}notes/log`, "/patches", "bytes");
    await assert.rejects(read(db, "notes", "log"), error);
  });

  it("keeps its names", () => {
    const hash = "%#02d7160d77e18c6447be80c2e355c7ed4388545271702c50253b0914c65ce5fe";
    for (const [collection, id, expected] of [
      ["notes", "a.b é😀", "p/notes/a.b é😀"],
      ["a/b", "100%", "p/a%2Fb/100%25"],
      ["", "\0\n\x7f\x9f\ud800", "p//%00%0A%7F%9F%uD800"],
      ["a".repeat(128), "a".repeat(255), `p/${"a".repeat(128)}/${"a".repeat(255)}`],
      ["a".repeat(256), "a".repeat(256), `p/${hash}/${hash}`],
    ]) {
      assert.equal(documentName("p/", collection, id), expected);
    }
    assert.match(documentName("p/", "a".repeat(129), ""), /^p\/%#[0-9a-f]{64}\/$/);
  });

  it("gives each collection and id a document of its own", async () => {
    prefix = prefix.padEnd(128, "p");
    db = server({ prefix }).db;
    const long = "é".repeat(5000);
    const texts = ["", ".", "..", "/", "%2F", "\ud800", "\ud801", "\ufffd", "%uD800", "\0", "a".repeat(128), "a".repeat(255), long, `${long}!`];
    const pairs = texts.flatMap((collection) => texts.map((id) => [collection, id]));
    await Promise.all(pairs.map((pair) => commit(db, create(pair), ...pair)));
    for (const pair of pairs) assert.deepEqual(await read(db, ...pair), { id: pair[1], v: 1, type: JSON0, data: pair, m: null });
    assert.equal((await storedNames(prefix)).length, pairs.length);
  });
});
