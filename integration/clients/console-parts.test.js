// The console's modules that need no browser.
import { createHash } from "node:crypto";
import { describe, expect, test } from "vitest";
import { apply, between, compose, difference, follow, fromSplices, rebase, toSplices } from "../../internal/gateway/console/static/change.js";
import { displayed, editOf, offsetOf, positionOf } from "../../internal/gateway/console/static/display.js";
import { indent, rowOf } from "../../internal/gateway/console/static/format.js";
import { covers, pointOfDocument, pointOfPeer, spanOf } from "../../internal/gateway/console/static/hash.js";
import { decode, encode, toBytes } from "../../internal/gateway/console/static/msgpack.js";
import { Replica } from "../../internal/gateway/console/static/replica.js";
import { spread } from "../../internal/gateway/console/static/ring.js";
import { Undo } from "../../internal/gateway/console/static/undo.js";

/** Returns a function that gives whole numbers below its argument. */
function seeded(seed) {
  let state = Math.imul(seed, 0x9e3779b1) | 1;
  return (n) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) % n;
  };
}

/** Applies splices as a peer does, sharing no code with the console. */
function splice(text, splices) {
  const points = [...text];
  for (const [position, deleted, inserted] of splices) {
    if (position + deleted > points.length || !inserted.isWellFormed()) throw new Error(`a peer would refuse ${JSON.stringify(splices)}`);
    points.splice(position, deleted, ...inserted);
  }
  return points.join("");
}

// The first two emoji share a high surrogate, and the first and third a low one.
const ALPHABET = ["a", "a", "b", "é", "\u{1F600}", "\u{1F601}", "\u{1F200}", "\n"];
const randomText = (pick, most, alphabet = ALPHABET) => Array.from({ length: pick(most + 1) }, () => alphabet[pick(alphabet.length)]).join("");

function randomSplices(pick, text) {
  return Array.from({ length: pick(5) }, () => {
    const position = pick([...text].length + 1);
    const one = [position, pick(Math.min(4, [...text].length - position + 1)), randomText(pick, 3)];
    text = splice(text, [one]);
    return one;
  });
}

describe("changes", () => {
  test("agree with splicing, compose, and rebase to one text", () => {
    for (let seed = 1; seed <= 3000; seed++) {
      const pick = seeded(seed);
      const text = randomText(pick, 12);
      const [mine, theirs] = [randomSplices(pick, text), randomSplices(pick, text)];
      const [a, b] = [fromSplices(mine), fromSplices(theirs)];
      const [a2, b2] = rebase(a, b);
      const results = [apply(text, a), splice(text, toSplices(a)), splice(text, toSplices(between(text, apply(text, a))))];
      expect(results, `seed ${seed}`).toEqual(Array(3).fill(splice(text, mine)));
      expect(apply(text, compose(a, b2)), `seed ${seed}`).toBe(apply(apply(text, b), a2));
    }
  });

  test("move a caret with the text around it", () => {
    const change = fromSplices([[1, 0, "😀😀"], [5, 2, ""]]);
    expect([0, 1, 2, 3, 4, 5, 6].map((position) => follow(position, change))).toEqual([0, 1, 4, 5, 5, 5, 6]);
    expect(follow(1, change, true)).toBe(3);
  });

  test("are found at the caret among equal characters", () => {
    expect([1, 2, 3].map((caret) => difference("aa", "aaa", caret).start)).toEqual([0, 1, 2]);
    expect(difference("aaa", "aa", 1)).toEqual({ start: 1, end: 2, inserted: "" });
    expect(difference("xbcd", "ybcd", 4)).toEqual({ start: 0, end: 1, inserted: "y" });
  });
});

describe("a textarea's edit", () => {
  test("leaves every CR outside it, and shows as it was typed", () => {
    for (let seed = 1; seed <= 3000; seed++) {
      const pick = seeded(seed);
      const text = randomText(pick, 10, [...ALPHABET, "\r", "\r\n"]);
      const shown = [...displayed(text)];
      const start = pick(shown.length + 1);
      const end = start + pick(Math.min(3, shown.length - start + 1));
      const head = shown.slice(0, start).join("") + randomText(pick, 2);
      const value = head + shown.slice(end).join("");
      const result = splice(text, toSplices(editOf(text, value, head.length)));
      const units = text.match(/\r\n|./gsu) ?? [];
      expect(displayed(result), `seed ${seed}`).toBe(value);
      expect(result.startsWith(units.slice(0, start).join("")) && result.endsWith(units.slice(end).join("")), `seed ${seed}`).toBe(true);
      expect(offsetOf(result, positionOf(result, head.length))).toBe(head.length);
    }
  });

  test("never holds half a surrogate pair", () => {
    expect(toSplices(editOf("\u{1F600}", "\u{1F601}", 2))).toEqual([[0, 1, "\u{1F601}"]]);
    expect(toSplices(editOf("\u{1F600}", "\u{1F200}", 0))).toEqual([[0, 1, "\u{1F200}"]]);
    expect(toSplices(editOf("a", "a\uD83D", 2))).toEqual([[1, 0, "\uFFFD"]]);
  });
});

/**
 * Three pages edit through a network that delays, repeats and loses requests and
 * replies, while the history is trimmed under them if trims is set.
 */
function simulate(seed, { fresh, deletes, trims }) {
  const pick = seeded(seed);
  const peer = { text: "", log: [], keys: new Map() };
  const [typed, erased] = [[], new Set()];
  const pages = Array.from({ length: 3 }, () => {
    const page = { view: "", heard: 0, update: null, replies: [] };
    page.replica = new Replica(0, "", (change) => (page.view = apply(page.view, change)));
    return page;
  });
  const wire = [];

  const type = (page) => {
    const points = [...page.view];
    const position = pick(points.length + 1);
    const deleted = deletes ? pick(Math.min(3, points.length - position + 1)) : 0;
    typed.push(fresh(typed.length));
    for (const point of points.slice(position, position + deleted)) erased.add(point);
    page.view = splice(page.view, [[position, deleted, typed.at(-1)]]);
    page.replica.edit(fromSplices([[position, deleted, typed.at(-1)]]));
  };
  const send = (page) => {
    page.update ??= page.replica.propose();
    if (page.update) wire.push([page, page.update]);
  };
  const serve = () => {
    if (wire.length === 0) return;
    const [[page, update]] = wire.splice(pick(wire.length), 1);
    if (!peer.keys.has(update) && update.expect === peer.log.length) {
      peer.text = splice(peer.text, update.patch);
      peer.keys.set(update, peer.log.push(update.patch));
    }
    page.replies.push({ update, committed: peer.keys.has(update), timestamp: peer.log.length });
  };
  const hearReply = (page) => {
    const reply = page.replies.shift();
    if (!reply || reply.update !== page.update) return;
    page.update = null;
    if (reply.committed) page.replica.committed();
    else page.replica.refused(reply.timestamp);
  };
  const watch = (page) => {
    const from = page.heard;
    page.heard = Math.min(peer.log.length, from + 1 + pick(3));
    page.replica.receive(peer.log.slice(from, page.heard).map((patch, i) => ({ timestamp: from + i + 1, patch })));
  };
  const reload = (page) => page.replica.receive([{ timestamp: (page.heard = peer.log.length), content: peer.text }]);
  const loseReply = (page) => page.replies.shift();
  const loseRequest = () => wire.shift();

  const steps = [type, type, send, send, serve, serve, hearReply, hearReply, watch, watch, loseReply, loseRequest, ...(trims ? [reload] : [])];
  for (let i = 0; i < 400; i++) steps[pick(steps.length)](pages[pick(3)]);
  for (let round = 0; round < 100; round++) for (const page of pages) for (const step of [send, serve, serve, hearReply, hearReply, watch]) step(page);
  for (const { view, replica } of pages) expect([view, replica.text, replica.unsent], `seed ${seed}`).toEqual([peer.text, peer.text, 0]);
  return { text: [...peer.text], typed, erased };
}

describe("replicas", () => {
  const unique = (i) => String.fromCodePoint(i % 2 ? 0x4e00 + i : 0x1f300 + i);

  test("converge on all that was typed and not erased, once each", () => {
    for (let seed = 1; seed <= 300; seed++) {
      const { text, typed, erased } = simulate(seed, { fresh: unique, deletes: true });
      expect(text.sort(), `seed ${seed}`).toEqual(typed.filter((point) => !erased.has(point)).sort());
    }
  });

  test("do not take another's equal patch for their own", () => {
    for (let seed = 1; seed <= 300; seed++) {
      const { text, typed } = simulate(seed, { fresh: () => "a" });
      expect(text.length, `seed ${seed}`).toBe(typed.length);
    }
  });

  test("keep their insertions when the patches that they missed were trimmed", () => {
    for (let seed = 1; seed <= 300; seed++) {
      const { text, typed } = simulate(seed, { fresh: unique, trims: true });
      expect(text.sort(), `seed ${seed}`).toEqual(typed.sort());
    }
  });

  test.each([["x", "x", 0], ["y", "xy", 1]])("settle a forgotten key by the next patch, which inserts %s", (inserted, text, unsent) => {
    const replica = new Replica(0, "", () => {});
    replica.edit(["x"]);
    replica.propose();
    replica.forgotten();
    replica.receive([{ timestamp: 1, patch: [[0, 0, inserted]] }]);
    expect([replica.text, replica.unsent, replica.timestamp]).toEqual([text, unsent, 1]);
  });
});

test("undoing everything leaves exactly what others wrote", () => {
  for (let seed = 1; seed <= 300; seed++) {
    const [pick, undo] = [seeded(seed), new Undo()];
    let [text, theirs] = ["start😀", 0];
    for (let i = 0; i < 30; i++) {
      const own = pick(2) === 0;
      const position = pick([...text].length + 1);
      const change = fromSplices([own ? [position, pick(Math.min(3, [...text].length - position + 1)), "m"] : [position, 0, "T"]]);
      if (own) undo.record(text, change, pick(2) === 0);
      else undo.pass(change);
      [text, theirs] = [apply(text, change), theirs + Number(!own)];
    }
    const edited = text;
    for (let i = 0; i < 30; i++) text = apply(text, undo.take("undo", text));
    expect([text.replaceAll("T", ""), text.split("T").length - 1], `seed ${seed}`).toEqual(["start😀", theirs]);
    for (let i = 0; i < 30; i++) text = apply(text, undo.take("redo", text));
    expect(text, `seed ${seed}`).toBe(edited);
  }
});

test("points are those of the peers", () => {
  for (let length = 0; length <= 260; length++) {
    const name = "é😀".repeat(length % 3) + "n".repeat(length);
    expect(pointOfDocument(name)).toBe(createHash("sha256").update(name).digest("hex").slice(0, 16));
  }
  // internal/gateway/console/console_test.go holds dht.PointOf to the same example.
  expect(pointOfPeer("12D3KooWDbxvDb2he6SqnFnHjuLLTNuQiekNPWW5AiqXYXajTkai")).toBe("952a410e84f1e5b4");
  expect([spanOf(""), spanOf("011")]).toEqual([[0, 1], [0.375, 0.5]]);
  expect(["", "00", "0001", "001"].map((prefix) => covers(prefix, "1fffffffffffffff"))).toEqual([true, true, true, false]);
});

test("crowded peers are drawn apart, also across the top of the ring", () => {
  const places = spread([0.001, 0.002, 0.5, 0.999], 0.05);
  expect(Math.min(places[1] - places[0], places[0] + 1 - places[3])).toBeCloseTo(0.05, 3);
  expect(places[2]).toBe(0.5);
});

test("frames survive encoding, and a cut one is refused", () => {
  const frame = { id: 2 ** 53 - 1, name: "\uFEFFé😀", seen: true, expect: 0, patches: [toBytes("x")] };
  expect([...decode(encode({ ...frame, at: undefined }))]).toEqual([frame]);
  expect([...decode(Uint8Array.of(0xd1, 0x01, 0x00, 0xff, 0x91, 0xc0))]).toEqual([256, -1, [undefined]]);
  expect(() => [...decode(encode(frame).subarray(0, 20))]).toThrow("ends inside");
});

test("JSON is indented with its numbers and strings untouched", () => {
  expect(indent('{"a,\\"{":[12345678901234567890,{}]}')).toBe('{\n  "a,\\"{": [\n    12345678901234567890,\n    {}\n  ]\n}');
});

test("a patch's summary is bounded", () => {
  const large = [["text", JSON.stringify(Array(500).fill([0, 1, "x".repeat(300)]))], ["log", "x".repeat(1 << 20)], ["log", "\0".repeat(999)]];
  for (const [type, patch] of large) expect(JSON.stringify(rowOf(type, 1, toBytes(patch))).length).toBeLessThan(1500);
});
