// Seeded sessions of real Yjs that use every kind of content, and ways to compare
// what comes of them.
import * as Y from "yjs";

/** Returns a function that draws whole numbers below its argument. */
export function seeded(seed) {
  let x = Math.imul(seed, 0x9e3779b1) | 1;
  return (n) => {
    x ^= x << 13;
    x ^= x >>> 17;
    x ^= x << 5;
    return (x >>> 0) % n;
  };
}

export function shuffled(list, draw) {
  return list.map((item) => [draw(1 << 30), item]).sort((a, b) => a[0] - b[0]).map(([, item]) => item);
}

const words = ["a", "word ", "é", "語", "😀", "👩‍👩‍👧", "\ufeff", "x🙂y"];
const values = [0, -1, 2 ** 31, 1.5, 0.1, -0, NaN, 2n ** 60n, true, null, "s😀", [1, [undefined]], { z: 1, a: { b: [] } }];

// A format that changes nothing still cuts a surrogate pair, but no update says so.
// Copies of the document would then differ within Yjs itself.
function outsidePair(text, at) {
  return /^[\udc00-\udfff]$/.test(plain(text)[at]?.[0]) ? at - 1 : at;
}

function editText(text, draw) {
  // Positions count UTF-16, so many of them fall inside an emoji.
  const at = draw(3) ? draw(text.length + 1) : text.length;
  const length = Math.min(1 + draw(4), text.length - at);
  const choice = draw(10);
  if (choice < 2) text.delete(at, length);
  else if (choice < 3) text.format(outsidePair(text, at), outsidePair(text, at + length) - outsidePair(text, at), { bold: draw(2) ? true : null });
  else if (choice < 4) text.insertEmbed(at, { z: "😀", a: draw(9) });
  else for (let i = 0, end = at; i <= draw(3); i++) {
    const word = words[draw(words.length)];
    text.insert(end, word);
    end += word.length;
  }
}

function newValue(draw) {
  const makers = [() => new Y.Map(), () => new Y.Array(), () => new Y.Text("t😀"), () => Uint8Array.of(draw(256)), () => new Y.Doc({ guid: `g${draw(1e6)}`, meta: { z: 1, a: 2 } })];
  return draw(2) ? values[draw(values.length)] : makers[draw(makers.length)]();
}

function edit(type, draw) {
  if (type instanceof Y.Text) return editText(type, draw);
  const children = type instanceof Y.Map ? [...type.values()] : type.toArray();
  const nested = children.filter((child) => child instanceof Y.AbstractType);
  if (nested.length > 0 && draw(2)) return edit(nested[draw(nested.length)], draw);
  if (type instanceof Y.Map) {
    const key = `k${draw(4)}`;
    if (draw(5) === 0) return type.delete(key);
    const value = newValue(draw);
    return type.set(key, typeof value === "bigint" ? [value] : value);
  }
  if (type.length > 0 && draw(4) === 0) return type.delete(draw(type.length));
  const at = draw(type.length + 1);
  if (type instanceof Y.Array) return type.insert(at, [newValue(draw), draw(9), "z"].map((v) => (typeof v === "bigint" ? [v] : v)));
  if (type instanceof Y.XmlElement && draw(2)) return type.setAttribute(`a${draw(2)}`, words[draw(words.length)]);
  return type.insert(at, [draw(2) ? new Y.XmlElement("p") : new Y.XmlText("x😀")]);
}

const roots = (doc) => [doc.getText("text"), doc.getMap("map"), doc.getArray("array"), doc.getXmlFragment("xml")];

/**
 * Lets three editors edit, undo, and now and then hear from each other.
 * @returns {{updates: Uint8Array[], states: Uint8Array[]}} their own updates, and
 *   whole states that they had on the way, which hold GC structs
 */
export function session(seed, steps) {
  const draw = seeded(seed);
  const [updates, states] = [[], []];
  const editors = [1, 2 ** 31 + draw(99), 300].map((clientID) => {
    const doc = Object.assign(new Y.Doc(), { clientID });
    doc.on("update", (update, origin) => origin !== "remote" && updates.push(update));
    return doc;
  });
  const undo = new Y.UndoManager(editors[0].getText("text"), { captureTimeout: 0 });
  for (let step = 0; step < steps; step++) {
    const doc = editors[draw(3)];
    const choice = draw(20);
    if (choice < 3) {
      states.push(Y.encodeStateAsUpdate(editors[draw(3)]));
      Y.applyUpdate(doc, states.at(-1), "remote");
    } else if (choice < 4) undo.undo();
    else edit(roots(doc)[Math.max(0, draw(6) - 2)], draw);
  }
  return { updates, states };
}

/** Applies updates in one transaction, so that Yjs makes no edits of its own between them. */
export function docOf(updates, doc = new Y.Doc()) {
  doc.transact(() => updates.forEach((update) => Y.applyUpdate(doc, update)));
  return doc;
}

function plain(value) {
  if (value instanceof Y.Doc) return { subdoc: value.guid, meta: value.meta };
  if (value instanceof Y.Text) {
    return value.toDelta().flatMap(({ insert, attributes }) => (typeof insert === "string" ? insert.split("") : [insert]).map((unit) => [unit, attributes?.bold]));
  }
  if (value instanceof Y.Map) return Object.fromEntries([...value.entries()].sort(([a], [b]) => (a < b ? -1 : 1)).map(([key, v]) => [key, plain(v)]));
  if (value instanceof Y.XmlElement) return [value.nodeName, value.getAttribute("a0"), value.getAttribute("a1"), value.toArray().map(plain)];
  return value instanceof Y.AbstractType ? value.toArray().map(plain) : value;
}

/** All that an application can see of a session's document, and its state vector. */
export function contentOf(doc) {
  return { roots: roots(doc).map(plain), vector: Y.decodeStateVector(Y.encodeStateVector(doc)) };
}

/** Returns a copy of an update with a byte or two changed, or its end cut off. */
export function damaged(update, draw) {
  const copy = Uint8Array.from(update);
  if (draw(8) === 0) return copy.subarray(0, 1 + draw(copy.length));
  for (let i = 0; i <= draw(2); i++) copy[draw(copy.length)] = draw(2) ? draw(12) : draw(256);
  return copy;
}
