// Measures how long a room takes to open after 100,000 edits, against the same
// content stored as one update. Run it with: node integration/clients/yjs-bench.js
import { setTimeout as sleep } from "node:timers/promises";
import * as Y from "yjs";
import build from "./build.js";
import { Cluster, until } from "./cluster.js";
import { seeded } from "./yjs-edits.js";
import { Editor, keystrokes, Log, Socket, UPDATE } from "./yjs-peers.js";

const EDITS = 100_000;
const ROUNDS = 15;
// A peer drops a room when its last socket closes, so after this each opening is cold.
const PAUSE_MS = 100;

const { doc, updates } = keystrokes(EDITS, seeded(1));
const want = doc.getText("text").toString();

async function fill(peer, room) {
  for (let i = 0; i < updates.length; i += 100) await new Log(peer, room).append(updates.slice(i, i + 100));
}

/** Returns the milliseconds until a new provider has synced. */
async function timeOpening(peer, room) {
  const began = performance.now();
  const editor = new Editor(peer, room);
  await new Promise((resolve) => editor.once("sync", resolve));
  const took = performance.now() - began;
  if (editor.text.toString() !== want) throw new Error(`${room} has the wrong text`);
  editor.destroy();
  await sleep(PAUSE_MS);
  return took;
}

const median = (list) => list.sort((x, y) => x - y)[list.length >> 1];
const removeBinary = build();
const cluster = await Cluster.start();
try {
  const [first, , last] = cluster.peers;
  await new Log(first, "one update").append([Y.encodeStateAsUpdate(doc)]);

  // A patch for each edit, as when they are typed, while a writer has the room open.
  const writer = await Socket.open(first, "edited");
  await fill(first, "edited");
  await until(async () => (await new Log(first, "edited").head()).trimmed > EDITS - 2000);
  writer.close();

  // The same edits as fast as one socket takes them.
  const burst = await Socket.open(first, "burst");
  const began = performance.now();
  for (const update of updates) burst.send(UPDATE, update);
  for (const echo = new Y.Doc(); !Y.equalSnapshots(Y.snapshot(echo), Y.snapshot(doc)); ) Y.applyUpdate(echo, await burst.next(UPDATE));
  console.log(`${EDITS} edits through one socket: ${Math.round(performance.now() - began)} ms`);
  burst.close();

  // No room has seen these patches, so the first to open it replays them all.
  const replays = [];
  for (let i = 0; i < 3; i++) {
    await fill(first, `imported ${i}`);
    replays.push(await timeOpening(last, `imported ${i}`));
  }

  const times = { "one update": [], edited: [] };
  for (let round = 0; round < ROUNDS; round++) {
    for (const room in times) times[room].push(await timeOpening(last, room));
  }
  const rows = [];
  for (const [room, list] of Object.entries({ ...times, imported: replays })) {
    const stored = room === "imported" ? updates : await new Log(first, room).updates();
    const ms = median(list);
    rows.push({ room, updates: stored.length, bytes: stored.reduce((n, u) => n + u.length, 0), ms: +ms.toFixed(1), ratio: +(ms / median(times["one update"])).toFixed(2) });
  }
  console.table(rows);
} finally {
  await cluster.stop();
  removeBinary();
}
