// Maps ShareDB's collections, ids and channels to document names. A change here
// would hide existing documents, or part the servers of different releases.
"use strict";
const { createHash } = require("node:crypto");
const { CtrmError } = require("./errors.cjs");

// With the slash, these add up to the 512 bytes that a name may have.
const MAX_PREFIX = 128;
const MAX_COLLECTION = 128;
const MAX_ID = 255;

/**
 * @param {string} prefix
 * @param {string} collection
 * @param {string} id
 */
function documentName(prefix, collection, id) {
  return `${prefix}${segment("collection", collection, MAX_COLLECTION)}/${segment("id", id, MAX_ID)}`;
}

/**
 * Reads a channel as ShareDB's "collection.id", with no dot in the collection.
 * @param {string} channel
 * @returns {[collection: string, id: string] | undefined}
 */
function splitChannel(channel) {
  const dot = channel.indexOf(".");
  return dot < 0 ? undefined : [channel.slice(0, dot), channel.slice(dot + 1)];
}

/**
 * Returns the name under which a channel's signals travel. Each name that has a
 * listener keeps a poll open between peers, so thousands of channels must share.
 * Those that begin alike do, which keeps busy presence apart from quiet documents.
 * @param {string} prefix
 * @param {string} channel
 */
function signalName(prefix, channel) {
  mustBeString("channel", channel);
  const [head, rest] = splitChannel(channel) ?? [channel];
  const name = prefix + segment("channel", head, MAX_COLLECTION);
  return rest === undefined ? name : `${name}.${createHash("sha256").update(rest).digest()[0]}`;
}

/**
 * Escapes the separator, the escape itself, and what a name cannot hold: control
 * characters and lone surrogates. No escape starts with "%#", which marks a hash.
 * @param {string} what
 * @param {string} text
 * @param {number} maxBytes
 */
function segment(what, text, maxBytes) {
  mustBeString(what, text);
  const escaped = text.replace(/[%/\p{Cc}\p{Cs}]/gu, (character) => {
    const hex = character.charCodeAt(0).toString(16).toUpperCase();
    return hex.length > 2 ? `%u${hex}` : `%${hex.padStart(2, "0")}`;
  });
  if (Buffer.byteLength(escaped) <= maxBytes) return escaped;
  return `%#${createHash("sha256").update(escaped).digest("hex")}`;
}

/**
 * @param {string} what
 * @param {unknown} value
 */
function mustBeString(what, value) {
  if (typeof value !== "string") throw new CtrmError("invalid", `the ${what} must be a string, not ${typeof value}`);
}

exports.MAX_PREFIX = MAX_PREFIX;
exports.signalName = signalName;
exports.documentName = documentName;
exports.splitChannel = splitChannel;
