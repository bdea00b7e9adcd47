import assert from "node:assert/strict";
import { Inbox, Outbox } from "../src/parcels.cjs";

/** @returns the signals that carry the messages, if each is sent after the last has gone */
async function signalsOf(...messages) {
  const signals = [];
  const outbox = new Outbox(async (_, signal) => signals.push(signal));
  for (const message of messages) await outbox.send("name", JSON.stringify(message));
  return signals;
}

function receive(signals) {
  const inbox = new Inbox();
  return signals.flatMap((signal) => inbox.receive(signal));
}

describe("parcels", () => {
  const [x, y] = ["x", "é"].map((letter) => letter.repeat(150_000));

  it("keep format 1", async () => {
    const [signal] = await signalsOf({ a: 1 });
    assert.match(signal.toString("hex"), /^01[0-9a-f]{16}000000000001000000015b7b2261223a317d5d$/);
    const pieces = ["0000" + "0002" + "5b312c", "0001" + "0002" + "325d"];
    assert.deepEqual(receive(pieces.map((piece) => Buffer.from(`01${"ab".repeat(8)}000000000009${piece}`, "hex"))), [1, 2]);
  });

  it("arrive once, though signals are repeated or come late", async () => {
    const signals = await signalsOf(1, x, 2);
    assert.deepEqual(receive(signals.flatMap((signal, i) => [signal, ...signals.slice(0, i + 1)])), [1, x, 2]);
  });

  it("are dropped whole if any signal is lost, and never mixed up", async () => {
    const signals = await signalsOf(x, y, 3);
    assert.equal(signals.length, 3 + 5 + 1);
    for (let lost = 0; lost < 8; lost++) assert.deepEqual(receive(signals.toSpliced(lost, 1)), [lost < 3 ? y : x, 3]);
    assert.deepEqual(receive(signals.toSpliced(2, 3)), [3]);
  });

  it("of two senders can be interleaved, also with foreign signals", async () => {
    const [first, second] = [await signalsOf(x), await signalsOf(y)];
    const mixed = second.flatMap((signal, i) => [first[i] ?? Buffer.alloc(40, 1), signal, Buffer.from("hi")]);
    assert.deepEqual(receive(mixed), [x, y]);
  });

  it("are refused when too large, or while too many wait", async () => {
    const { promise, resolve } = deferred();
    const outbox = new Outbox(() => promise);
    const json = (size) => `"${"x".repeat(size - 2)}"`;
    await assert.rejects(outbox.send("name", json((16 << 20) + 1)), { code: "ERR_CTRM_TOO_LARGE" });
    const waiting = [1, 2, 3].map(() => outbox.send("name", json(16 << 20)));
    await assert.rejects(outbox.send("name", json(16 << 20)), { code: "ERR_CTRM_OVERLOADED" });
    resolve();
    await Promise.all(waiting);
    await outbox.send("name", json(16 << 20));
  });
});

function deferred() {
  let resolve;
  return { promise: new Promise((fulfil) => (resolve = fulfil)), resolve };
}
