// As much of MessagePack as the frames in docs/websocket.md use.

const encoder = new TextEncoder();
// A name or a text may begin with U+FEFF, which the default would drop.
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** @param {string} text */
export const toBytes = (text) => encoder.encode(text);
/** @param {Uint8Array} [bytes] */
export const toText = (bytes) => decoder.decode(bytes);

/**
 * Encodes maps, arrays, strings, bytes, booleans and whole numbers from 0 up, each
 * in its widest form. Members that are undefined are left out.
 * @param {unknown} value
 * @returns {Uint8Array<ArrayBuffer>}
 */
export function encode(value) {
  /** @type {Uint8Array[]} */
  const parts = [];
  /** @type {(tag: number, n: number) => void} */
  const head = (tag, n) => void parts.push(Uint8Array.of(tag, n >>> 24, n >>> 16, n >>> 8, n));
  /** @param {any} v */
  const put = (v) => {
    if (typeof v === "boolean") parts.push(Uint8Array.of(v ? 0xc3 : 0xc2));
    else if (typeof v === "number") {
      head(0xcf, Math.floor(v / 2 ** 32));
      parts.push(Uint8Array.of(v >>> 24, v >>> 16, v >>> 8, v));
    } else if (typeof v === "string" || v instanceof Uint8Array) {
      const bytes = typeof v === "string" ? toBytes(v) : v;
      head(typeof v === "string" ? 0xdb : 0xc6, bytes.length);
      parts.push(bytes);
    } else if (Array.isArray(v)) {
      head(0xdd, v.length);
      v.forEach(put);
    } else {
      const members = Object.entries(v).filter(([, member]) => member !== undefined);
      head(0xdf, members.length);
      members.flat().forEach(put);
    }
  };
  put(value);
  const message = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((offset, part) => (message.set(part, offset), offset + part.length), 0);
  return message;
}

/**
 * Yields the values that stand back to back in a message. An integer beyond 2^53
 * is rounded.
 * @param {Uint8Array} message
 * @returns {Generator<any>}
 */
export function* decode(message) {
  let offset = 0;
  /** @param {number} n */
  const bytes = (n) => {
    if (offset + n > message.length) throw new RangeError("the message ends inside a value");
    return message.subarray(offset, (offset += n));
  };
  /** @param {number} width */
  const unsigned = (width) => bytes(width).reduce((n, byte) => n * 256 + byte, 0);
  /** @param {number} width */
  const signed = (width) => Number(BigInt.asIntN(8 * width, bytes(width).reduce((n, byte) => n * 256n + BigInt(byte), 0n)));
  /** @param {number} length */
  const array = (length) => Array.from({ length }, value);
  /** @param {number} length */
  const map = (length) => Object.fromEntries(Array.from({ length }, () => [value(), value()]));
  /** @returns {any} */
  function value() {
    const tag = unsigned(1);
    if (tag < 0x80) return tag;
    if (tag < 0x90) return map(tag - 0x80);
    if (tag < 0xa0) return array(tag - 0x90);
    if (tag < 0xc0) return toText(bytes(tag - 0xa0));
    if (tag >= 0xe0) return tag - 0x100;
    if (tag === 0xc0) return undefined;
    if (tag === 0xc2 || tag === 0xc3) return tag === 0xc3;
    if (tag >= 0xc4 && tag <= 0xc6) return bytes(unsigned(1 << (tag - 0xc4)));
    if (tag >= 0xcc && tag <= 0xcf) return unsigned(1 << (tag - 0xcc));
    if (tag >= 0xd0 && tag <= 0xd3) return signed(1 << (tag - 0xd0));
    if (tag >= 0xd9 && tag <= 0xdb) return toText(bytes(unsigned(1 << (tag - 0xd9))));
    if (tag === 0xdc || tag === 0xdd) return array(unsigned(2 << (tag - 0xdc)));
    if (tag === 0xde || tag === 0xdf) return map(unsigned(2 << (tag - 0xde)));
    throw new RangeError(`no frame holds the MessagePack type 0x${tag.toString(16)}`);
  }
  while (offset < message.length) yield value();
}
