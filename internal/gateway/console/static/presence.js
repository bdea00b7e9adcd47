// Who else has a text document open in a console, told by signals.
//
// The signals also share out turns. An update commits only if nothing else has
// since its page last heard, so a steady typist could shut out a more distant one
// for ever. A page that keeps losing says so, and the others hold back for it.
import { randomId } from "./link.js";
import { toBytes, toText } from "./msgpack.js";
import { pause } from "./time.js";

const REPEAT = 2500;
const EXPIRY = 10_000;
const MAX_OTHERS = 64;
/** The conflicts in a row after which a page claims a turn. */
const CLAIM = 2;
/** The longest that a page holds back an update. */
const COURTESY = 3000;

/** @typedef {{id: string, peer: string, losses: number, heard: number}} Other */

export class Presence {
  /** @type {Map<string, Other>} */
  others = new Map();
  #id = randomId(4);
  #losses = 0;
  #announced = 0;
  #link;
  #name;

  /**
   * @param {import("./link.js").Link} link
   * @param {string} name the document's
   */
  constructor(link, name) {
    this.#link = link;
    this.#name = name;
  }

  /**
   * Takes the signals of a page of the watch. Pages come every few seconds even
   * to a hidden window, whose timers a browser slows, so they are the clock too.
   * @param {Uint8Array[]} signals
   */
  hear(signals) {
    const now = Date.now();
    let greet = false;
    for (const signal of signals) {
      const { console: id, peer, losses, gone } = parse(signal);
      if (typeof id !== "string" || id === this.#id) continue;
      if (gone) this.others.delete(id);
      else if (this.others.has(id) || this.others.size < MAX_OTHERS) {
        greet ||= !this.others.has(id);
        this.others.set(id, { id, peer: typeof peer === "string" ? peer : "", losses: typeof losses === "number" ? losses : 0, heard: now });
      }
    }
    for (const [id, { heard }] of this.others) if (now - heard > EXPIRY) this.others.delete(id);
    if (greet || now - this.#announced > REPEAT) this.#announce();
  }

  lost() {
    if (++this.#losses >= CLAIM) this.#announce();
  }

  /** Says that this page has nothing left that it needs a turn for. */
  satisfied() {
    const claimed = this.#losses >= CLAIM;
    this.#losses = 0;
    if (claimed) this.#announce();
  }

  /** Waits while another page has a better claim. */
  async giveWay() {
    /** @param {Other} other */
    const outranks = ({ id, losses }) => losses >= CLAIM && (losses > this.#losses || (losses === this.#losses && id < this.#id));
    for (const end = Date.now() + COURTESY; Date.now() < end && [...this.others.values()].some(outranks); ) await pause(20);
  }

  leave() {
    if (this.#announced) this.#signal({ gone: true });
  }

  #announce() {
    this.#announced = Date.now();
    this.#signal({ peer: this.#link.status?.peer, losses: this.#losses });
  }

  /** @param {object} fields */
  #signal(fields) {
    const data = toBytes(JSON.stringify({ console: this.#id, ...fields }));
    // A lost signal is repeated, and a token that may only read sends none.
    this.#link.call("signal", { name: this.#name, data }).catch(() => {});
  }
}

/**
 * @param {Uint8Array} signal which any application may have sent
 * @returns {Record<string, unknown>}
 */
function parse(signal) {
  try {
    return Object(JSON.parse(toText(signal)));
  } catch {
    return {};
  }
}
