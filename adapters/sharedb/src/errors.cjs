// The one class of error that the adapters report.
"use strict";

/** After these, another attempt may get another answer. */
const TRANSIENT = new Set(["unavailable", "overloaded", "outcome_unknown", "internal", "unauthorized"]);

class CtrmError extends Error {
  /**
   * @param {string} kind a code of the CTRM API, or "closed" or "bad_format"
   * @param {string} message
   * @param {{cause?: unknown, trimmed?: number, handshake?: boolean}} [details]
   */
  constructor(kind, message, { trimmed = 0, handshake = false, ...options } = {}) {
    super(message, options);
    this.name = "CtrmError";
    this.kind = kind;
    /** What ShareDB passes on to its clients, together with the message. */
    this.code = `ERR_CTRM_${kind.toUpperCase()}`;
    /** The last timestamp whose patch is gone, with the kind "trimmed". */
    this.trimmed = trimmed;
    /** Whether a peer refused the connection as such. */
    this.handshake = handshake;
  }

  get transient() {
    return TRANSIENT.has(this.kind);
  }
}

/**
 * @param {unknown} error
 * @param {...string} kinds
 */
function isKind(error, ...kinds) {
  return error instanceof CtrmError && kinds.includes(error.kind);
}

/** @param {unknown} error */
function messageOf(error) {
  // Node reports a host with several addresses as an AggregateError without a message.
  const first = error instanceof AggregateError ? error.errors[0] : error;
  return first instanceof Error ? first.message : String(first);
}

function closedError() {
  return new CtrmError("closed", "the adapter is closed");
}

exports.CtrmError = CtrmError;
exports.closedError = closedError;
exports.isKind = isKind;
exports.messageOf = messageOf;
