import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { binary, Cluster, until } from "./cluster.js";

const json = { "Content-Type": "application/json" };

async function start(options) {
  const cluster = await Cluster.start(options);
  onTestFinished(() => cluster.stop());
  return cluster;
}

async function call(peer, method, path, { headers = json, body } = {}) {
  const reply = await fetch(`${peer.url}/v1/stream/${path}`, { method, headers, body });
  return { status: reply.status, headers: reply.headers, text: await reply.text() };
}

/** Sends numbered messages until told to stop, each through one peer after another until one takes it. */
function produce(cluster, name, id) {
  const producer = { sent: 0, stop: false };
  let turn = 0;
  producer.done = (async () => {
    for (; !producer.stop && producer.sent < 50_000; producer.sent++) {
      const headers = { ...json, "Producer-Id": id, "Producer-Epoch": "0", "Producer-Seq": `${producer.sent}` };
      const body = JSON.stringify([[id, producer.sent]]);
      const reply = await until(async () => {
        const reply = await call(cluster.peers[turn++ % cluster.peers.length], "POST", name, { headers, body });
        return reply.status < 500 && reply;
      });
      expect([200, 204], reply.text).toContain(reply.status);
    }
  })();
  return producer;
}

/** Follows a stream in events to its end, and goes on through another peer when one fails. */
function follow(cluster, name, first) {
  const reader = { messages: [] };
  let turn = cluster.peers.indexOf(first);
  let offset = "-1";
  reader.done = until(async () => {
    const peer = cluster.peers[turn++ % cluster.peers.length];
    const reply = await fetch(`${peer.url}/v1/stream/${name}?offset=${offset}&live=sse`);
    let buffer = "";
    let unconfirmed = [];
    for await (const text of reply.body.pipeThrough(new TextDecoderStream())) {
      const events = (buffer + text).split("\n\n");
      buffer = events.pop();
      for (const event of events) {
        const [, type, data] = event.match(/^event: (\w+)\ndata:(.*)$/);
        if (type === "data") unconfirmed = JSON.parse(data);
        if (type !== "control") continue;
        reader.messages.push(...unconfirmed.splice(0));
        const control = JSON.parse(data);
        offset = control.streamNextOffset;
        if (control.streamClosed) return true;
      }
    }
    return false;
  }, 100_000);
  return reader;
}

/** Runs producers, and a live reader at the peer that pick returns, before, during and after a disturbance. */
async function expectEachMessageOnce(cluster, name, pick, disturb) {
  expect((await call(cluster.peers[0], "PUT", name)).status).toBe(201);
  const ids = ["a", "b", "c"];
  const producers = ids.map((id) => produce(cluster, name, id));
  const progress = async () => {
    const goals = producers.map(({ sent }) => sent + 30);
    await Promise.race([
      until(() => producers.every(({ sent }, i) => sent >= goals[i])),
      ...producers.map(({ done }) => done),
    ]);
  };
  await progress();
  const picked = await pick();
  const reader = follow(cluster, name, picked);
  await until(() => reader.messages.length > 0);
  await progress();
  await disturb(picked);
  await progress();
  for (const producer of producers) producer.stop = true;
  await Promise.all(producers.map(({ done }) => done));

  const peer = cluster.peers.find((peer) => peer.running);
  expect((await call(peer, "POST", name, { headers: { "Stream-Closed": "true" } })).status).toBe(204);
  await reader.done;
  for (const [i, id] of ids.entries()) {
    const numbers = reader.messages.filter(([from]) => from === id).map(([, number]) => number);
    expect(numbers).toEqual([...Array(producers[i].sent).keys()]);
  }
  const late = follow(cluster, name, peer);
  await late.done;
  expect(late.messages).toEqual(reader.messages);
}

test("producers and a live reader miss and repeat nothing when the responsible peer is killed", async () => {
  const cluster = await start();
  // The reader is connected to the peer that dies.
  await expectEachMessageOnce(cluster, "orders", () => cluster.responsible("orders"), (peer) => peer.kill());
});

const groupOf = async (cluster, name) => (await fetch(`${cluster.urls[0]}/v1/docs/${name}/group`)).json();

test("a stream outlasts a split, and a fork in another group outlasts its source", { timeout: 120_000 }, async () => {
  const cluster = await start({ peers: 1, replicas: 1, flags: ["--replace-after", "1s"] });
  expect((await groupOf(cluster, "busy")).prefix).toBe("");
  await expectEachMessageOnce(cluster, "busy", () => cluster.peers[0], async () => {
    for (let i = 0; i < 3; i++) await cluster.add();
    await until(async () => (await groupOf(cluster, "busy")).prefix !== "", 60_000);
  });

  // The hashes of these names differ in their first bit, so any split parts them.
  const [source, fork] = ["source", "fork"];
  await until(async () => {
    expect((await groupOf(cluster, source)).prefix).toMatch(/^0/);
    expect((await groupOf(cluster, fork)).prefix).toMatch(/^1/);
  });

  const [a, b, c, d] = cluster.peers;
  expect((await call(a, "PUT", source, { body: "[1,2]" })).status).toBe(201);
  const headers = { "Stream-Forked-From": `/v1/stream/${source}` };
  expect((await call(b, "PUT", fork, { headers })).status).toBe(201);
  expect((await call(c, "POST", source, { body: "3" })).status).toBe(204);
  expect((await call(d, "POST", fork, { body: "4" })).status).toBe(204);
  expect((await call(a, "DELETE", source)).status).toBe(204);
  for (const peer of cluster.peers) {
    expect((await call(peer, "GET", source)).status).toBe(410);
    expect((await call(peer, "GET", fork)).text).toBe("[1,2,4]");
  }
  expect((await call(c, "DELETE", fork)).status).toBe(204);
  expect((await fetch(`${d.url}/v1/docs/${source}`)).status).toBe(404);
});

test("streams, forks and producers come back from a backup", async () => {
  const [old, fresh] = [await start({ peers: 1, replicas: 1 }), await start({ peers: 1, replicas: 1 })];
  const [[before], [after]] = [old.peers, fresh.peers];
  const produced = { headers: { ...json, "Producer-Id": "p", "Producer-Epoch": "0", "Producer-Seq": "0" }, body: "2" };
  await call(before, "PUT", "source");
  await call(before, "DELETE", "source");
  const offset = (await call(before, "PUT", "source", { body: "1" })).headers.get("Stream-Next-Offset");
  await call(before, "PUT", "fork", { headers: { "Stream-Forked-From": "/v1/stream/source" } });
  await call(before, "POST", "fork", produced);
  await call(before, "DELETE", "source");

  const dir = mkdtempSync(join(tmpdir(), "ctrm-backup-"));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  execFileSync(binary(), ["backup", join(dir, "file"), "--server", before.url], { stdio: "pipe" });
  execFileSync(binary(), ["restore", join(dir, "file"), "--server", after.url], { stdio: "pipe" });

  expect((await call(after, "POST", "fork", produced)).status).toBe(204);
  expect((await call(after, "GET", "fork")).text).toBe("[1,2]");
  expect((await call(after, "GET", `fork?offset=${offset}`)).text).toBe("[2]");
  expect((await call(after, "GET", "source")).status).toBe(410);
});

test("the examples in docs/streams.md run as printed", async () => {
  const cluster = await start();
  const page = readFileSync(new URL("../../docs/streams.md", import.meta.url), "utf8");
  const blocks = [...page.matchAll(/```console\n(.*?)```/gs)].map(([, block]) => block);
  const steps = blocks.flatMap((block) => block.split(/^\$ /m).slice(1));
  expect(steps.length).toBeGreaterThan(5);
  for (const step of steps) {
    const [, command, output] = step.match(/^((?:.*\\\n)*.*)\n([^]*)$/);
    // Only the addresses differ from those of "ctrm dev".
    const local = command.replace(/127\.0\.0\.1:740(\d)/g, (_, i) => new URL(cluster.urls[i]).host);
    const printed = execFileSync("sh", ["-c", local], { encoding: "utf8", stdio: "pipe", timeout: 20_000 });
    expect(printed.trim(), command).toBe(output.trim());
  }
});
