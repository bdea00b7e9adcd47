// Checks the options of createAdapters, and fills in their defaults.
"use strict";
const { MAX_PREFIX } = require("./names.cjs");

/** Retries are safe while the cluster remembers their key, which is for an hour. */
const MAX_TIMEOUT = 30 * 60_000;

/**
 * @typedef {object} Settings
 * @property {URL[]} urls of each peer's WebSocket
 * @property {import("./api.cjs").Options["token"]} token
 * @property {string} prefix
 * @property {number} timeout
 */

/**
 * @param {import("./api.cjs").Options} options
 * @returns {Settings}
 */
function checkOptions(options) {
  const { urls, token, prefix = "sharedb/", timeout = 30_000, ...rest } = options ?? {};
  const [unknown] = Object.keys(rest);
  if (unknown !== undefined) throw invalid(`there is no option "${unknown}"; use urls, token, prefix and timeout`);
  const list = typeof urls === "string" ? [urls] : urls;
  if (!Array.isArray(list) || list.length === 0) {
    throw invalid('urls must name at least one peer, as in ["http://127.0.0.1:7400"]');
  }
  if (token !== undefined && typeof token !== "function" && !isToken(token)) {
    throw invalid("token must be what `ctrm token` prints, or a function that returns that");
  }
  if (typeof prefix !== "string" || !/^[^\p{Cc}\p{Cs}]+$/u.test(prefix) || Buffer.byteLength(prefix) > MAX_PREFIX) {
    throw invalid(`prefix must be 1 to ${MAX_PREFIX} bytes of UTF-8 without control characters`);
  }
  if (typeof timeout !== "number" || !(timeout >= 1 && timeout <= MAX_TIMEOUT)) {
    throw invalid(`timeout must be a number of milliseconds from 1 to ${MAX_TIMEOUT}`);
  }
  return { urls: list.map(socketUrl), token, prefix, timeout };
}

/**
 * Allows the line break with which a token comes out of a file.
 * @param {unknown} token
 * @returns {token is string}
 */
function isToken(token) {
  return typeof token === "string" && /^[!-~]+$/.test(token.trim());
}

/**
 * @param {string} address
 * @param {number} i
 */
function socketUrl(address, i) {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  // The messages leave the address out, since it may hold a secret.
  if (!url || !["http:", "https:"].includes(url.protocol)) throw invalid(`urls[${i}] is not an http:// or https:// URL`);
  if (url.username || url.password || url.search || url.hash) {
    throw invalid(`urls[${i}] must have no user, query or fragment; give a token as the option token`);
  }
  url.protocol = url.protocol === "https:" ? "wss:" : "ws:";
  url.pathname = url.pathname.replace(/\/?$/, "/v1/connect");
  return url;
}

/** @param {string} message */
function invalid(message) {
  return new TypeError(`ctrm-sharedb: ${message}`);
}

exports.checkOptions = checkOptions;
exports.isToken = isToken;
