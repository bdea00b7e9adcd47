// Stock y-websocket providers against clusters of real processes.
import { execFile, execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import * as Y from "yjs";
import { binary, Cluster, until } from "./cluster.js";
import { docOf, seeded } from "./yjs-edits.js";
import { Editor, keystrokes, Log } from "./yjs-peers.js";

function connect(peer, room, params) {
  const editor = new Editor(peer, room, params);
  onTestFinished(() => editor.destroy());
  return editor;
}

const open = (...args) => connect(...args).ready();

async function start(options) {
  const cluster = await Cluster.start(options);
  onTestFinished(() => cluster.stop());
  return cluster;
}

/** Waits until all editors have the same text, which holds each of the parts once. */
async function converge(editors, parts) {
  await until(() => {
    const text = editors[0].text.toString();
    for (const editor of editors) expect(editor.text.toString()).toBe(text);
    for (const part of parts) expect(text.split(part), part).toHaveLength(2);
  });
  return editors[0].text.toString();
}

/** Has each editor type numbered words, one every few milliseconds, until stopped. */
function keepTyping(editors) {
  const words = [];
  const timer = setInterval(() => {
    for (const { text } of editors) {
      words.push(`<${words.length}😀>`);
      text.insert(words.length % 2 ? 0 : text.length, words.at(-1));
    }
    if (words.length > 3000) stop();
  }, 25);
  const stop = () => clearInterval(timer);
  onTestFinished(stop);
  /** Waits until a new word of each editor has reached all of them. */
  const flows = async (among = editors) => {
    const from = words.length;
    await until(() => words.length >= from + editors.length);
    const fresh = among.map((editor) => words[from + editors.indexOf(editor)]);
    await until(() => among.every(({ text }) => fresh.every((word) => text.toString().includes(word))));
  };
  return { words, stop, flows };
}

describe("on three peers", () => {
  let cluster, a, b, c;
  beforeAll(async () => {
    cluster = await Cluster.start();
    [a, b, c] = cluster.peers;
  });
  afterAll(() => cluster?.stop());

  test("the snippets in the docs run as printed", async () => {
    const page = readFileSync(new URL("../../docs/yjs.md", import.meta.url), "utf8");
    const snippets = [...page.matchAll(/```js\n(.*?)```\n+```text\n(.*?)```/gs)];
    expect(snippets).toHaveLength(page.match(/```js/g).length);
    for (const [, code, output] of snippets) {
      const here = code.replace(/127\.0\.0\.1:740(\d)/g, (_, i) => new URL(cluster.urls[i]).host);
      const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", here], { cwd: import.meta.dirname, timeout: 20_000 });
      expect(stdout).toBe(output);
    }
  });

  test.each([
    ["a/b c/ü😀+|", "a/b c/ü😀+|"],
    [encodeURIComponent("100% ?#\\/../x"), "100% ?#\\/../x"],
  ])("the room %s is the document %s", async (room, name) => {
    const editor = await open(a, room, { version: "2", "a b": "&=" });
    editor.text.insert(0, name);
    await until(async () => expect(docOf(await new Log(b, name).updates()).getText("text").toString()).toBe(name));
  });

  test("reconnects do not grow the log", async () => {
    const editors = await Promise.all([a, b, c].map((peer) => open(peer, "again")));
    for (const [i, { text }] of editors.entries()) {
      text.insert(0, `[${i} gone]`);
      text.delete(2, 5);
    }
    await converge(editors, ["[0]", "[1]", "[2]"]);
    const log = new Log(a, "again");
    const before = await log.head();
    for (let round = 0; round < 10; round++) {
      for (const editor of editors) editor.disconnect();
      for (const editor of editors) editor.connect();
      await Promise.all(editors.map((editor) => editor.ready()));
    }
    // A socket's updates commit in order, so its step 2 is settled once a later edit is.
    for (const [i, { text }] of editors.entries()) {
      text.insert(0, `(${i})`);
      await converge(editors, [`(${i})`]);
    }
    expect((await log.head()).timestamp).toBe(before.timestamp + 3);
  });

  test("presence crosses peers, reaches newcomers, and ends with the socket", async () => {
    const promptly = (check) => until(check, 10_000); // a provider renews its state only after 15 s
    const [ann, bob] = await Promise.all([open(a, "presence"), open(b, "presence")]);
    ann.awareness.setLocalState({ name: "Ann" });
    bob.awareness.setLocalState({ name: "Bob" });
    await promptly(() => expect([ann.present, bob.present]).toEqual([["Ann", "Bob"], ["Ann", "Bob"]]));
    const newcomer = await open(c, "presence");
    await promptly(() => expect(newcomer.present).toEqual(["Ann", "Bob"]));

    ann.shouldConnect = false;
    ann.ws.terminate(); // with no goodbye
    await promptly(() => expect([bob.present, newcomer.present]).toEqual([["Bob"], ["Bob"]]));
    ann.connect();
    await promptly(() => expect([bob.present, newcomer.present]).toEqual([["Ann", "Bob"], ["Ann", "Bob"]]));
  });

  test("a room that all peers compact stays whole, through a backup too", async () => {
    const editors = await Promise.all([a, b, c].map((peer) => open(peer, "long")));
    const [log, { doc, updates }] = [new Log(a, "long"), keystrokes(10_000, seeded(1))];
    for (let i = 0; i < updates.length; i += 100) await log.append(updates.slice(i, i + 100));
    const want = doc.getText("text").toString();
    await until(() => editors.every(({ text }) => text.toString() === want));
    await until(async () => (await log.head()).trimmed > 8000);
    expect(editors.flatMap((editor) => editor.closes)).toEqual([]);

    const [dir, other] = [mkdtempSync(join(tmpdir(), "ctrm-yjs-")), await start({ peers: 1, replicas: 1 })];
    onTestFinished(() => rmSync(dir, { recursive: true }));
    execFileSync(binary(), ["backup", join(dir, "all"), "--server", a.url], { stdio: "pipe" });
    execFileSync(binary(), ["restore", join(dir, "all"), "--server", other.urls[0]], { stdio: "pipe" });
    expect((await open(other.peers[0], "long")).text.toString()).toBe(want);
  });

  test("a provider gives up on a foreign or deleted document, and is told why", async () => {
    await new Log(a, "plain").call("POST", "/patches", "an event");
    await new Log(a, "prose").call("POST", "/patches?type=text", '[[0,0,"a"]]');
    await new Log(a, "doomed").append(keystrokes(1, seeded(1)).updates);
    const editors = [connect(b, "plain"), connect(b, "prose"), await open(b, "doomed")];
    await new Log(a, "doomed").call("DELETE", "");
    await until(() => editors.every((editor) => !editor.shouldConnect));
    expect(editors.flatMap((editor) => editor.closes)).toEqual([
      { code: 4422, reason: expect.stringContaining("patch 1 of the document is not a Yjs update") },
      { code: 4409, reason: expect.stringContaining("needs a log") },
      { code: 4404, reason: expect.stringContaining("deleted") },
    ]);
  });
});

test("editors converge through the death of the responsible peer and an offline edit", async () => {
  const cluster = await start();
  const editors = await Promise.all(cluster.peers.map((peer) => open(peer, "team/notes")));
  const typing = keepTyping(editors);
  await typing.flows();

  const victim = await cluster.responsible("team/notes");
  const [stranded] = editors.filter((_, i) => cluster.peers[i] === victim);
  const [online, offline] = editors.filter((editor) => editor !== stranded);
  await victim.kill();
  await typing.flows([online, offline]);
  offline.disconnect();
  offline.doc.getMap("map").set("offline", true);
  await victim.start();
  await typing.flows([online, stranded]);
  expect(online.doc.getMap("map").size).toBe(0);
  offline.connect();
  await typing.flows();
  typing.stop();

  const text = await converge(editors, typing.words);
  const newcomer = await open(victim, "team/notes");
  expect([newcomer.text.toString(), newcomer.doc.getMap("map").toJSON()]).toEqual([text, { offline: true }]);
});

test("rooms outlast a split of their group", async () => {
  const cluster = await start({ flags: ["--replace-after", "1s"] });
  const prefixOf = async (room) => (await (await new Log(cluster.peers[0], room).call("GET", "/group")).json()).prefix;
  // The SHA-256 of "b" starts with a 0 bit, and that of "a" with a 1.
  const rooms = await Promise.all(["b", "a"].map((room) => Promise.all(cluster.peers.slice(0, 2).map((peer) => open(peer, room)))));
  const typing = rooms.map(keepTyping);
  await Promise.all(typing.map(({ flows }) => flows()));
  expect(await prefixOf("a")).toBe("");
  await cluster.add();
  const added = await cluster.add();
  await until(async () => (await prefixOf("b")).startsWith("0") && (await prefixOf("a")).startsWith("1"));

  for (const [i, editors] of rooms.entries()) {
    await typing[i].flows();
    typing[i].stop();
    editors[0].awareness.setLocalState({ name: "Ann" });
    const newcomer = await open(added, editors[0].roomname);
    await converge([...editors, newcomer], typing[i].words);
    await until(() => expect(newcomer.present).toEqual(["Ann"]));
    expect(editors.flatMap((editor) => editor.closes)).toEqual([]);
  }
});

describe("with tokens", () => {
  let cluster, a, b;
  beforeAll(async () => {
    cluster = await Cluster.start({ flags: ["--auth"] });
    [a, b] = cluster.peers;
  });
  afterAll(() => cluster?.stop());

  test("a read-only token follows the room and changes nothing", async () => {
    const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const token = cluster.token("write", "--prefix", "team/");
    const [writer, reader] = await Promise.all([open(a, "team/x", { token }), open(b, "team/x", { token: cluster.token("read") })]);
    reader.awareness.setLocalState({ name: "Reader" });
    reader.doc.getMap("map").set("by", "reader");
    await until(() => expect(warn).toHaveBeenCalledWith(expect.stringContaining("read-only")));
    reader.disconnect();
    reader.connect();
    await reader.ready();

    writer.awareness.setLocalState({ name: "Writer" });
    writer.text.insert(0, "news");
    await converge([writer, reader], ["news"]);
    await until(() => expect(reader.present).toEqual(["Reader", "Writer"]));
    expect([writer.present, reader.closes]).toEqual([["Writer"], []]);
    const stored = docOf(await new Log(a, "team/x", token).updates());
    expect([...Y.decodeStateVector(Y.encodeStateVector(stored)).keys()]).toEqual([writer.doc.clientID]);

    const [error] = await new Promise((resolve) => connect(a, "other", { token }).once("connection-error", (...args) => resolve(args)));
    expect(error.message).toContain("403");
  });

  test("expiry ends the socket, and a new token carries on", async () => {
    const editor = await open(a, "expiry", { token: cluster.token("write", "--ttl", "3s") });
    await until(() => expect(editor.closes[0]).toEqual({ code: 3000, reason: expect.stringContaining("expired") }));
    editor.text.insert(0, "meanwhile");
    editor.params.token = cluster.token("write");
    await converge([editor, await open(b, "expiry", editor.params)], ["meanwhile"]);
  });
});
