// ShareDB servers on clusters that fail and change under them.
import assert from "node:assert/strict";
import { ask, commit, create, ownCluster, read, server, subscribed, until } from "./support.js";

const prefix = "sharedb/";
/** Bounds each writer, should the fault that it waits for never end. */
const MAX_OPS = 20_000;

/**
 * Has a client of each backend append to each document while fault runs, and
 * for a little longer. Then every client must hold each append exactly once.
 */
async function convergeThrough(backends, ids, fault) {
  const docs = [];
  for (const id of ids) {
    await ask(backends[0].connect().get("notes", id), "create", []);
    // The idle ones learn of ops only through pub/sub.
    for (const idle of [false, true]) for (const backend of backends) docs.push({ id, idle, doc: await subscribed(backend, "notes", id) });
  }
  const writers = docs.filter(({ idle }) => !idle).map((writer) => ({ ...writer, sent: [] }));
  let stopping = false;
  const writing = Promise.all(
    writers.map(async ({ doc, sent }, w) => {
      while (!stopping && sent.length < MAX_OPS) {
        const item = `${w}:${sent.length}`;
        await ask(doc, "submitOp", [{ p: [0], li: item }]);
        sent.push(item);
      }
    }),
  );
  const progress = () => {
    const before = writers.map(({ sent }) => sent.length);
    return until(() => writers.every(({ sent }, w) => sent.length >= before[w] + 5));
  };
  try {
    await Promise.race([writing, progress().then(fault).then(progress)]);
  } finally {
    stopping = true;
  }
  await writing;

  for (const id of ids) {
    const sent = writers.filter((writer) => writer.id === id).flatMap((writer) => writer.sent);
    const stored = await read(backends[0].db, "notes", id);
    assert.deepEqual(stored.data.toSorted(), sent.toSorted());
    assert.equal(stored.v, sent.length + 1);
    const replayed = await ask(backends[1].connect(), "fetchSnapshot", "notes", id, stored.v);
    assert.deepEqual(replayed.data, stored.data);
    for (const { doc } of docs.filter((client) => client.id === id)) await until(() => assert.deepEqual(doc.data, stored.data));
  }
}

/** @returns a backend that prefers the peer */
function serverAt(cluster, peer) {
  return server({ prefix, urls: [peer.url, ...cluster.urls.filter((url) => url !== peer.url)] });
}

describe("two servers on different peers", () => {
  it("converge while the responsible peer is killed, again and again", async () => {
    const cluster = await ownCluster();
    const name = `${prefix}notes/a`;
    const first = await cluster.responsible(name);
    const backends = [first, cluster.peers.find((peer) => peer !== first)].map((peer) => serverAt(cluster, peer));
    await convergeThrough(backends, ["a", "b"], async () => {
      for (let round = 0; round < 2; round++) {
        const victim = await cluster.responsible(name);
        await victim.kill("SIGKILL");
        await cluster.responsible(name);
        await victim.start();
      }
      await (await cluster.responsible(name)).kill("SIGKILL");
    });
  });

  it("converge while their group splits", async () => {
    const cluster = await ownCluster({ flags: ["--replace-after", "2s"] });
    const ids = ["a", "b", "c", "d"];
    const half = async (id) => {
      const response = await fetch(`${cluster.urls[0]}/v1/docs/${encodeURIComponent(`${prefix}notes/${id}`)}/group`);
      return (await response.json()).prefix[0];
    };
    assert.equal(await half("a"), undefined);
    await convergeThrough(cluster.peers.slice(1).map((peer) => serverAt(cluster, peer)), ids, async () => {
      await cluster.add();
      await cluster.add();
      await until(async () => assert.deepEqual(new Set(await Promise.all(ids.map(half))), new Set(["0", "1"])));
    });
  });
});

describe("a group without a majority", () => {
  it("is unavailable, not empty, and serves again when the majority returns", async () => {
    const cluster = await ownCluster();
    const patient = server({ prefix, urls: cluster.urls });
    // This waits long enough for the surviving peer's own answer.
    const { db } = server({ prefix, urls: cluster.urls[0], timeout: 6000 });
    await commit(db, create({ n: 1 }));
    await Promise.all(cluster.peers.slice(1).map((peer) => peer.kill()));
    const waiting = subscribed(patient);
    const attempts = [read(db), read(db, "notes", "missing"), ask(db, "getOps", "notes", "a", 0, null, null)];
    await Promise.all(attempts.map((attempt) => assert.rejects(attempt, { code: "ERR_CTRM_UNAVAILABLE" })));
    await cluster.peers[1].start();
    assert.deepEqual((await waiting).data, { n: 1 });
  });
});
