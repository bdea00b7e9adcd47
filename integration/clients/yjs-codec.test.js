// Holds what a peer makes of updates against what real Yjs makes of them.
import { afterAll, beforeAll, expect, test } from "vitest";
import * as Y from "yjs";
import { Cluster, until } from "./cluster.js";
import { contentOf, damaged, docOf, seeded, session, shuffled } from "./yjs-edits.js";
import { Log, Socket, STEP1, STEP2, UPDATE } from "./yjs-peers.js";

const seeds = Array.from({ length: Number(process.env.TEST_YJS_SEEDS ?? 20) }, (_, i) => i + 1);

let cluster, peer;
beforeAll(async () => {
  cluster = await Cluster.start({ peers: 1, replicas: 1 });
  [peer] = cluster.peers;
});
afterAll(() => cluster?.stop());

/** Returns a newcomer's step 2, and the room's state vector. */
async function load(room, vector) {
  const socket = await Socket.open(peer, room);
  const loaded = { update: await socket.ask(vector), vector: Y.decodeStateVector(await socket.next(STEP1)) };
  socket.close();
  return loaded;
}

test.each(seeds)("updates in any order, with gaps and overlaps, give what Yjs gives (seed %i)", async (seed) => {
  const [room, draw] = [`order/${seed}`, seeded(seed)];
  const { updates, states } = session(seed, 300);
  const want = contentOf(docOf(updates));
  // Merging a few distant updates makes skip structs.
  const merged = Array.from({ length: 10 }, () => Y.mergeUpdates(shuffled(updates, draw).slice(0, 8)));
  const inputs = shuffled([...updates, ...merged, ...(seed % 2 ? shuffled(states, draw).slice(0, 3) : [])], draw);
  const [first, rest] = [inputs.slice(0, 200), inputs.slice(200)];

  const socket = await Socket.open(peer, room);
  await new Log(peer, room).append(first);
  const partial = await load(room);
  expect(partial.vector).toEqual(Y.decodeStateVector(Y.encodeStateVectorFromUpdate(Y.mergeUpdates([partial.update, ...first]))));
  expect(contentOf(docOf([partial.update, ...rest]))).toEqual(want);

  for (const update of rest) {
    socket.send(UPDATE, update);
    if (draw(20) === 0) await socket.ask(); // which compacts the room in memory
  }
  const end = new Y.Doc();
  end.getText("end").insert(0, ".");
  socket.send(UPDATE, Y.encodeStateAsUpdate(end));
  want.vector.set(end.clientID, 1);
  const heard = [];
  while (!heard.some((update) => Y.parseUpdateMeta(update).to.has(end.clientID))) heard.push(await socket.next(UPDATE));
  socket.close();

  const whole = await load(room);
  expect(whole.vector).toEqual(want.vector);
  expect(contentOf(docOf([whole.update]))).toEqual(want);
  expect(contentOf(docOf([partial.update, ...heard]))).toEqual(want);
  expect(contentOf(docOf(await new Log(peer, room).updates()))).toEqual(want);
  for (const state of shuffled(states, draw).slice(0, 5)) {
    const doc = docOf([state]);
    const { update } = await load(room, Y.encodeStateVector(doc));
    expect(contentOf(docOf([update], doc))).toEqual(want);
  }
});

test.each(seeds.slice(0, Math.ceil(seeds.length / 5)))("a damaged update is refused, or Yjs can load it (seed %i)", async (seed) => {
  const draw = seeded(seed);
  const { states } = session(seed, 60);
  const outcomes = { refused: 0, stored: 0 };
  for (let i = 0; i < 100; i++) {
    const [room, update] = [`damage/${seed}/${i}`, damaged(states.at(-1), draw)];
    const socket = await Socket.open(peer, room);
    socket.send(STEP2, update);
    const broadcast = await socket.next(UPDATE);
    if (broadcast) {
      outcomes.stored++;
      for (const stored of [broadcast, await socket.ask()]) Y.encodeStateAsUpdate(docOf([stored]));
      socket.close();
    } else {
      outcomes.refused++;
      expect(socket.closed).toEqual({ code: 4400, reason: expect.stringContaining("the Yjs update is malformed") });
      await expect(new Log(peer, room).head()).rejects.toThrow("not_found");
    }
  }
  expect(Math.min(outcomes.refused, outcomes.stored)).toBeGreaterThan(5);
});

test("a snapshot gives the same document", async () => {
  const { updates } = session(99, 1500);
  const [log, socket] = [new Log(peer, "snapshot"), await Socket.open(peer, "snapshot")];
  const { last } = await log.append(updates);
  await until(async () => (await log.head()).trimmed === last);
  socket.close();
  const [snapshot] = await log.updates();
  expect(contentOf(docOf([snapshot]))).toEqual(contentOf(docOf(updates)));
  expect(snapshot.length).toBeLessThan(Y.mergeUpdates(updates).length);
});
