// The stored format. Every later release must go on reading it.
//
// A ShareDB document is a CTRM document of the type "text", whose timestamp is
// the version and whose content is the snapshot:
//
//   {"format":1,"v":2,"type":"http://…","m":{…},"data":…}
//
// The patch with the timestamp v+1 holds the op with the version v. Its first
// splice inserts the op, its second takes that out again, and the rest turn the
// previous content into the new:
//
//   [[0,0,"{\"format\":1,\"op\":{…}}"],[0,57,""],[16,1,"2"],…]
//
// So one atomic update stores both, the cluster keeps the snapshot current, and
// reading needs no OT type and replays nothing.
"use strict";
const { codePoints, diff } = require("./diff.cjs");
const { CtrmError } = require("./errors.cjs");

/** @import { Op, Snapshot } from "./sharedb.cjs" */

const FORMAT = 1;

/** @param {Snapshot} snapshot */
function encodeSnapshot({ v, type, m, data }) {
  return JSON.stringify({ format: FORMAT, v, type: type ?? null, m: m ?? null, data });
}

/**
 * @param {string} name
 * @param {number} timestamp
 * @param {string} content
 * @returns {Omit<Snapshot, "id">}
 */
function decodeSnapshot(name, timestamp, content) {
  const what = `the content of "${name}"`;
  const { v, type, m, data } = open(what, () => JSON.parse(content));
  if (v !== timestamp) throw foreign(what);
  return { v, type, data, m };
}

/** @param {Op} op */
function encodeOp(op) {
  return JSON.stringify({ format: FORMAT, op });
}

/**
 * @param {string} op from encodeOp
 * @param {string} before the current content
 * @param {string} after from encodeSnapshot
 */
function encodePatch(op, before, after) {
  return Buffer.from(JSON.stringify([[0, 0, op], [0, codePoints(op), ""], ...diff(before, after)]));
}

/**
 * @param {string} name
 * @param {number} timestamp
 * @param {Uint8Array} patch
 * @returns {Op}
 */
function decodeOp(name, timestamp, patch) {
  const what = `patch ${timestamp} of "${name}"`;
  const { op } = open(what, () => JSON.parse(JSON.parse(utf8(patch))[0][2]));
  if (typeof op !== "object" || op === null) throw foreign(what);
  op.v = timestamp - 1;
  return op;
}

/**
 * @param {string} what
 * @param {() => any} parse
 */
function open(what, parse) {
  let record;
  try {
    record = parse();
  } catch {
    throw foreign(what);
  }
  if (record?.format === FORMAT) return record;
  if (!(record?.format > FORMAT)) throw foreign(what);
  throw new CtrmError("bad_format", `${what} has the format ${record.format}; upgrade ctrm-sharedb to read it`);
}

/** @param {string} what */
function foreign(what) {
  return new CtrmError("bad_format", `${what} was not written by ctrm-sharedb; keep other writers out of its prefix`);
}

/** @param {Uint8Array} [bytes] */
function utf8(bytes) {
  return bytes ? Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString() : "";
}

exports.decodeOp = decodeOp;
exports.decodeSnapshot = decodeSnapshot;
exports.encodeOp = encodeOp;
exports.encodePatch = encodePatch;
exports.encodeSnapshot = encodeSnapshot;
exports.utf8 = utf8;
