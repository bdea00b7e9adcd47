// Clusters of real "ctrm serve" processes on loopback, for tests of real clients.
import { execFileSync, spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/** @returns {string} the path of the binary that build.js made */
export function binary() {
  if (!process.env.TEST_CTRM) throw new Error("TEST_CTRM names no ctrm binary; run the tests with npm test");
  return process.env.TEST_CTRM;
}

/**
 * Calls check until it neither throws nor returns false.
 * @template T
 * @param {() => T | Promise<T>} check
 * @param {number} [patience] in milliseconds
 * @returns {Promise<T>}
 */
export async function until(check, patience = 30_000) {
  for (const deadline = Date.now() + patience; ; await sleep(20)) {
    let reason;
    try {
      const result = await check();
      if (result !== false) return result;
      reason = new Error(`still false after ${patience} ms: ${check}`);
    } catch (error) {
      reason = error;
    }
    if (Date.now() > deadline) throw reason;
  }
}

/** @type {Set<number>} */
const givenPorts = new Set();

/**
 * Picks a port below those that the kernel gives to outgoing connections, so
 * that it stays free while its peer is down. 10080 is one that fetch refuses.
 * @returns {Promise<string>} HOST:PORT
 */
export async function freeAddress() {
  for (let tries = 0; tries < 100; tries++) {
    const port = randomInt(10_081, 32_000);
    if (givenPorts.has(port)) continue;
    givenPorts.add(port);
    const probe = createServer().listen(port, "127.0.0.1");
    if (await once(probe, "listening").catch(() => false)) {
      await once(probe.close(), "close");
      return `127.0.0.1:${port}`;
    }
  }
  throw new Error("found no free port");
}

export class Peer {
  /** @type {import("node:child_process").ChildProcess | undefined} */
  #process;
  /** What all its runs have logged. */
  log = "";

  /**
   * @param {string} url
   * @param {string[]} flags
   */
  constructor(url, flags) {
    this.url = url;
    this.flags = flags;
  }

  get running() {
    return this.#process?.exitCode === null && this.#process.signalCode === null;
  }

  /** Starts the process, and waits until the peer is ready. */
  async start() {
    const child = spawn(binary(), ["serve", ...this.flags], { stdio: ["ignore", "ignore", "pipe"] });
    const reap = () => child.kill("SIGKILL");
    process.once("exit", reap);
    child.once("exit", () => process.off("exit", reap));
    child.stderr.on("data", (text) => (this.log += text));
    this.#process = child;
    await until(async () => !this.running || (await fetch(`${this.url}/readyz`)).ok);
    if (!this.running) throw new Error(`the peer has exited:\n${this.log}`);
  }

  /** @param {NodeJS.Signals} [signal] one that ends the process */
  async kill(signal = "SIGKILL") {
    if (this.#process && this.running && this.#process.kill(signal)) await once(this.#process, "exit");
  }
}

export class Cluster {
  /** @type {Peer[]} */
  peers = [];
  #dir = mkdtempSync(join(tmpdir(), "ctrm-cluster-"));
  #flags;

  /** @param {string[]} flags */
  constructor(flags) {
    this.#flags = flags;
  }

  /**
   * @param {{peers?: number, replicas?: number, flags?: string[]}} [options] flags go to every "ctrm serve"
   * @returns {Promise<Cluster>}
   */
  static async start({ peers = 3, replicas = 3, flags = [] } = {}) {
    const cluster = new Cluster(flags);
    try {
      execFileSync(binary(), ["init", "--data", cluster.#data(0), "--replicas", `${replicas}`], { stdio: "pipe" });
      for (let i = 0; i < peers; i++) await cluster.add();
    } catch (error) {
      await cluster.stop();
      throw error;
    }
    return cluster;
  }

  /** @param {number} i */
  #data(i) {
    return join(this.#dir, `peer${i}`);
  }

  get urls() {
    return this.peers.map((peer) => peer.url);
  }

  /** Starts one more peer. */
  async add() {
    const [listen, http] = [await freeAddress(), await freeAddress()];
    const flags = ["--data", this.#data(this.peers.length), "--listen", listen, "--http", http, ...this.#flags];
    const through = this.peers.find((peer) => peer.running);
    if (through) flags.push("--join", through.url, "--key-file", join(this.#data(0), "cluster.key"));
    const peer = new Peer(`http://${http}`, flags);
    this.peers.push(peer);
    await peer.start();
    return peer;
  }

  /**
   * @param {"read" | "write" | "admin"} scope
   * @param {string[]} flags more of those of "ctrm token"
   */
  token(scope, ...flags) {
    const args = ["token", "--data", this.#data(0), "--scope", scope, ...flags];
    return execFileSync(binary(), args, { encoding: "utf8", stdio: "pipe" }).trim();
  }

  /**
   * @param {string} name a document's
   * @returns {Promise<Peer>} the running peer that is responsible for it
   */
  async responsible(name) {
    const headers = { Authorization: `Bearer ${this.token("read")}` };
    /** @type {(peer: Peer, path: string) => Promise<{responsible?: string, peer?: string}>} */
    const get = async (peer, path) => (await fetch(peer.url + path, { headers })).json();
    return until(async () => {
      for (const peer of this.peers.filter((peer) => peer.running)) {
        const group = await get(peer, `/v1/docs/${encodeURIComponent(name)}/group`);
        if (group.responsible === (await get(peer, "/v1/status")).peer) return peer;
      }
      throw new Error(`no running peer is responsible for ${name}`);
    });
  }

  /** Kills the peers and removes their data. */
  async stop() {
    await Promise.all(this.peers.map((peer) => peer.kill()));
    rmSync(this.#dir, { recursive: true });
  }
}
