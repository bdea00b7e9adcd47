import assert from "node:assert/strict";
import { signalName } from "../src/names.cjs";
import { Proxy } from "./proxy.js";
import {
  ask, commit, create, http, increment, listen, newPrefix, server, shared, storedNames, subscribed, twoServers, until, warnings,
} from "./support.js";

/** @returns a presence that a new client has subscribed to */
async function room(backend) {
  const presence = backend.connect().getPresence("room");
  await ask(presence, "subscribe");
  return presence;
}

describe("the pub/sub adapter", () => {
  it("calls back from subscribe only once messages from another peer arrive", async () => {
    const [a, b] = twoServers();
    for (let i = 0; i < 20; i++) {
      const messages = await listen(a.pubsub, `channel ${i}`);
      b.pubsub.publish([`channel ${i}`], { i });
      await until(() => messages.length === 1);
    }
  });

  it("keeps messages of any size in order, and stores nothing", async () => {
    const prefix = newPrefix();
    const [a, b] = twoServers(prefix);
    const messages = await listen(a.pubsub, "x.y");
    const sent = Array.from({ length: 2000 }, (_, i) => ({ i, text: "😀".repeat(i % 500 ? 1 : 50_000) }));
    await Promise.all(sent.map((message) => ask(b.pubsub, "publish", ["x.y"], message)));
    await until(() => messages.length >= sent.length);
    assert.deepEqual(messages, sent);
    assert.deepEqual(await storedNames(prefix), []);
  });

  it("keeps apart channels that share a watch, also when one of them ends", async () => {
    const [a, b] = twoServers();
    const channels = [...Array(5000).keys()].map((i) => `x.${i}`).filter((x) => signalName("", x) === signalName("", "x.0"));
    const [first, second] = [await ask(a.pubsub, "subscribe", channels[0]), await listen(a.pubsub, channels[1])];
    first.destroy();
    for (const channel of [channels[0], channels[2], channels[1]]) await ask(b.pubsub, "publish", [channel], { channel });
    await until(() => second.length > 0);
    assert.deepEqual(second, [{ channel: channels[1] }]);
  });

  it("keeps its format for servers of other releases", async () => {
    const prefix = newPrefix();
    const { pubsub } = server({ prefix });
    for (const [channel, name] of [["a/b", "a%2Fb"], ["$presence.abc", "$presence.186"]]) {
      const messages = await listen(pubsub, channel);
      const header = Buffer.from(`01${"ab".repeat(8)}00000000000100000001`, "hex");
      await http("POST", prefix + name, "/signals", Buffer.concat([header, Buffer.from(`[["${channel}",{"n":1}]]`)]));
      await until(() => assert.deepEqual(messages, [{ n: 1 }]));
    }
  });

  it("brings large ops to another server", async () => {
    const [a, b] = twoServers();
    const [writer, reader] = [await subscribed(a), await subscribed(b)];
    await ask(writer, "create", { text: "é".repeat(100_000) });
    for (const letter of "xy") await ask(writer, "submitOp", [{ p: ["text", 0], si: letter.repeat(5 << 20) }]);
    await until(() => reader.version === 3);
    assert.ok(reader.data.text === writer.data.text);
  });

  it("gives each op once, without metadata, to its document's channel and its collection's", async () => {
    const [a, b] = twoServers();
    const channels = [await listen(a.pubsub, "notes.a"), await listen(b.pubsub, "notes.a"), await listen(b.pubsub, "notes")];
    const doc = await subscribed(a);
    await ask(doc, "create", { n: 0 });
    await ask(doc, "submitOp", increment.op);
    await ask(a.pubsub, "publish", ["notes.a", "notes"], { last: true });
    const common = { src: doc.connection.id, c: "notes", d: "a" };
    for (const messages of channels) {
      await until(() => messages.length >= 3 && messages.some((message) => message.last));
      assert.deepEqual(messages.filter((message) => !message.last), [
        { ...common, seq: 1, v: 0, ...create({ n: 0 }) },
        { ...common, seq: 2, v: 1, ...increment },
      ]);
    }
  });

  it("brings an op whose server died before it could publish", async () => {
    const [a, b] = twoServers();
    const reader = await subscribed(b);
    await commit(a.db, create({ n: 7 }));
    await until(() => reader.data?.n === 7);
  });

  it("keeps apart documents whose channels are the same", async () => {
    const [a, b] = twoServers();
    const pairs = [["a", "b.c.d"], ["a.b", "c.d"], ["a.b.c", "d"], ["$presence", "a"]];
    const readers = await Promise.all(pairs.map((pair) => subscribed(b, ...pair)));
    for (const pair of pairs) await ask(a.connect().get(...pair), "create", pair);
    await until(() => assert.deepEqual(readers.map((reader) => reader.data), pairs));
  });

  it("names an op's projection even if the patch overtakes the reply to its commit", async () => {
    const prefix = newPrefix();
    const proxy = await Proxy.to(shared.cluster.urls[0]);
    const backend = server({ urls: proxy.url, prefix });
    backend.addProjection("counts", "notes", { n: true });
    await commit(backend.db, create({ n: 0 }));
    const [messages, probes] = [await listen(backend.pubsub, "notes.a"), await listen(backend.pubsub, "probe")];
    const doc = await subscribed(backend, "counts");
    let replies;
    backend.use("commit", (_, next) => {
      replies = proxy.hold("replies", 0);
      next();
    });
    const submitted = ask(doc, "submitOp", increment.op);
    await until(async () => (await http("GET", `${prefix}notes/a`)).timestamp === 2);
    await ask(backend.pubsub, "publish", ["probe"], {});
    await until(() => probes.length === 1);
    replies.release();
    await submitted;
    await until(() => messages.length === 1);
    assert.equal(messages[0].i, "counts");
  });

  it("holds 9,000 subscriptions on two connections, and resumes them all", async () => {
    const prefix = newPrefix();
    // From a peer that is not responsible, polls for signals cross the network.
    const responsible = await shared.cluster.responsible(prefix);
    const proxy = await Proxy.to(shared.cluster.urls.find((url) => url !== responsible.url));
    const [reader, writer] = [server({ urls: proxy.url, prefix }), server({ prefix })];
    const channels = await Promise.all(Array.from({ length: 9000 }, (_, i) => listen(reader.pubsub, `notes.${i}`)));
    assert.equal(proxy.accepted, 2);
    proxy.hold("replies");
    const some = [...channels.keys()].filter((i) => i % 90 === 0);
    await Promise.all(some.map((i) => commit(writer.db, create({}), "notes", `${i}`)));
    proxy.cut();
    await until(() => some.every((i) => channels[i].length === 1));
  });

  it("ends its watches with the last subscriber", async () => {
    const url = shared.cluster.urls[2];
    const watches = async () => Number(/^ctrm_watches (\S+)/m.exec(await (await fetch(`${url}/metrics`)).text())[1]);
    await until(async () => (await watches()) === 0);
    const doc = await subscribed(server({ urls: url }), "dotted.notes");
    await until(async () => (await watches()) === 3);
    await ask(doc, "unsubscribe");
    await until(async () => (await watches()) === 0);
  });

  it("reports a failed publish as an event, or else in the log", async () => {
    const { pubsub } = server();
    pubsub.publish(["x"], null);
    await until(() => warnings.includes("ctrm-sharedb: a message cannot be null"));
    const error = new Promise((resolve) => pubsub.once("error", resolve));
    pubsub.publish([7], {});
    assert.match((await error).message, /the channel must be a string/);
  });

  describe("presence", () => {
    it("reaches other servers, late joiners too, and ends when its server closes", async () => {
      const [a, b] = twoServers();
      const cursor = (await room(a)).create("ann");
      await ask(cursor, "submit", { at: 1 });
      const other = await room(b);
      await until(() => other.remotePresences.ann?.at === 1);
      await ask(cursor, "submit", { at: 2 });
      await until(() => other.remotePresences.ann?.at === 2);
      await ask(a, "close");
      await until(() => !("ann" in other.remotePresences));
    });

    it("is asked for again after a lost connection", async () => {
      const prefix = newPrefix();
      const proxy = await Proxy.to(shared.cluster.urls[0]);
      const other = await room(server({ urls: proxy.url, prefix }));
      const cursor = (await room(server({ prefix }))).create("ann");
      proxy.down = true;
      proxy.cut();
      await ask(cursor, "submit", { at: 1 });
      proxy.down = false;
      await until(() => other.remotePresences.ann?.at === 1);
    });
  });
});
