import assert from "node:assert/strict";
import { diff } from "../src/diff.cjs";

/** Applies splices in the plainest way. */
function apply(text, splices) {
  let points = [...text];
  for (const [position, deleted, inserted] of splices) {
    assert.ok(position + deleted <= points.length && inserted.isWellFormed());
    points = [...points.slice(0, position), ...inserted, ...points.slice(position + deleted)];
  }
  return points.join("");
}

/** @returns a repeatable source of integers below a bound */
function seeded(state) {
  return (bound) => Math.floor(((state = (state * 48271) % 2147483647) / 2147483647) * bound);
}

const inserted = (splices) => splices.reduce((sum, splice) => sum + splice[2].length, 0);

describe("diff", () => {
  it("is exact for random edits, also among characters that share half a surrogate pair", () => {
    const random = seeded(1);
    const alphabets = [[..."ab"], [..."😀😁🈀"], [..."abcdefgh é😀😁"]];
    for (let round = 0; round < 3000; round++) {
      const alphabet = alphabets[round % alphabets.length];
      const some = (most) => Array.from({ length: random(most) }, () => alphabet[random(alphabet.length)]);
      const points = some(600);
      const before = points.join("");
      for (let edits = random(6); edits > 0; edits--) points.splice(random(points.length + 1), random(80), ...some(80));
      assert.equal(apply(before, diff(before, points.join(""))), points.join(""), `round ${round}`);
    }
  });

  it("stays small for edits that are far apart", () => {
    const rows = Array.from({ length: 20_000 }, (_, i) => ({ id: i, title: `row ${i}`, done: false }));
    const before = JSON.stringify(rows);
    for (let i = 0; i < rows.length; i += 1000) rows[i].done = true;
    rows.splice(7777, 500);
    rows.push(rows.shift());
    const splices = diff(before, JSON.stringify(rows));
    assert.equal(apply(before, splices), JSON.stringify(rows));
    assert.ok(inserted(splices) < 1000, `${inserted(splices)} characters`);
  });

  it("stays small in a text that repeats itself", () => {
    const body = "0,".repeat(100_000);
    const splices = diff(`[1,${body}2]`, `[333,${body}4]`);
    assert.equal(apply(`[1,${body}2]`, splices), `[333,${body}4]`);
    assert.ok(inserted(splices) < 20, `${inserted(splices)} characters`);
  });

  it("is exact when everything changes a little", () => {
    const rows = (flag) => JSON.stringify(Array.from({ length: 400 }, (_, i) => [`${i}`.padStart(90, "x"), i % 7 ? flag : 0]));
    assert.equal(apply(rows(1), diff(rows(1), rows(22))), rows(22));
  });
});
