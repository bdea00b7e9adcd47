// Places in the hash space. SHA-256 is written out because browsers withhold
// their own from a page that came over plain HTTP from beyond loopback.

/** @type {number[]} */
const primes = [];
for (let n = 2; primes.length < 64; n++) if (primes.every((p) => n % p !== 0)) primes.push(n);
/** @param {number} x */
const fractionBits = (x) => ((x % 1) * 2 ** 32) | 0;
const initial = primes.slice(0, 8).map((p) => fractionBits(Math.sqrt(p)));
const constants = primes.map((p) => fractionBits(Math.cbrt(p)));
/** @type {(x: number, by: number) => number} */
const rotate = (x, by) => (x >>> by) | (x << (32 - by));

const BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz";

/** @param {string} name */
export const pointOfDocument = (name) => pointOf(new TextEncoder().encode(name));

/**
 * Does as dht.PointOf does, so that a token that may not survey the cluster can
 * still place the peers that it hears of.
 * @param {string} id bytes in base 58, where each leading "1" is a zero byte
 */
export function pointOfPeer(id) {
  const bytes = [];
  for (let n = [...id].reduce((n, digit) => n * 58n + BigInt(BASE58.indexOf(digit)), 0n); n > 0n; n >>= 8n) bytes.unshift(Number(n & 255n));
  for (let i = 0; id[i] === "1"; i++) bytes.unshift(0);
  return pointOf(Uint8Array.from(bytes));
}

/**
 * @param {Uint8Array} bytes
 * @returns {string} the first 16 hexadecimal digits of their SHA-256
 */
function pointOf(bytes) {
  const padded = new Uint8Array(Math.ceil((bytes.length + 9) / 64) * 64);
  const view = new DataView(padded.buffer);
  padded.set(bytes);
  padded[bytes.length] = 0x80;
  view.setUint32(padded.length - 4, bytes.length * 8);

  let state = initial;
  for (let block = 0; block < padded.length; block += 64) {
    const w = Array.from({ length: 16 }, (_, i) => view.getInt32(block + 4 * i));
    for (let i = 16; i < 64; i++) {
      const [x, y] = [w[i - 15], w[i - 2]];
      w[i] = (w[i - 16] + (rotate(x, 7) ^ rotate(x, 18) ^ (x >>> 3)) + w[i - 7] + (rotate(y, 17) ^ rotate(y, 19) ^ (y >>> 10))) | 0;
    }
    const mixed = w.reduce(([a, b, c, d, e, f, g, h], word, i) => {
      const t1 = h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + ((e & f) ^ (~e & g)) + constants[i] + word;
      const t2 = (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
      return [(t1 + t2) | 0, a, b, c, (d + t1) | 0, e, f, g];
    }, state);
    state = state.map((word, i) => (word + mixed[i]) | 0);
  }
  return state.slice(0, 2).map((word) => (word >>> 0).toString(16).padStart(8, "0")).join("");
}

/**
 * @param {string} point
 * @returns {number} how far through the hash space it lies, from 0 to 1
 */
export const fractionOf = (point) => parseInt(point, 16) / 2 ** 64;

/**
 * @param {string} prefix a group's, in binary digits
 * @returns {[from: number, to: number]} its part of the hash space
 */
export function spanOf(prefix) {
  const width = 2 ** -prefix.length;
  const from = parseInt(prefix || "0", 2) * width;
  return [from, from + width];
}

/**
 * @param {string} prefix
 * @param {string} point
 */
export const covers = (prefix, point) => BigInt(`0x${point}`).toString(2).padStart(64, "0").startsWith(prefix);
