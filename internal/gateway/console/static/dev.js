// The peers of "ctrm dev", and the requests that stop, restart and add them. The
// page's own address answers those even while its peer is stopped.
import { Problem } from "./link.js";

/** @typedef {{name: string, state: "starting" | "running" | "stopping" | "stopped", peer: string, url: string, error?: string}} DevPeer */

export const home = new URL(".", location.href).href;

/**
 * @param {DevPeer} peer
 * @returns {string} its URL under this page's host name, which is what peers admit
 */
export function baseOf(peer) {
  const url = new URL(home);
  url.port = new URL(peer.url).port;
  return url.href;
}

export class Dev {
  /** @type {DevPeer[]} */
  peers = [];
  /** Why the last press of a button was refused. */
  problem = "";
  onChange = () => {};
  #link;
  #requests = 0;

  /** @param {import("./link.js").Link} link */
  constructor(link) {
    this.#link = link;
  }

  get running() {
    return this.peers.filter((peer) => peer.state === "running");
  }

  /** @returns {string[]} the peers to connect to, the page's own first */
  candidates() {
    const bases = this.running.map(baseOf);
    if (this.peers.length === 0 || bases.includes(home)) return [home, ...bases.filter((base) => base !== home)];
    return bases;
  }

  async refresh() {
    await this.#request("GET", "peers").catch(Problem.from);
    this.onChange();
  }

  /** @param {string} path */
  async press(path) {
    this.problem = await this.#request("POST", path).then(() => "", (error) => Problem.from(error).message);
    this.onChange();
  }

  /**
   * @param {string} method
   * @param {string} path
   */
  async #request(method, path) {
    const number = ++this.#requests;
    const { peers } = await this.#link.fetch(new URL(`console/dev/${path}`, home), method);
    if (number === this.#requests) this.peers = peers; // or a slow reply would undo a later one
  }
}
