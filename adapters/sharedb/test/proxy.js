// A TCP proxy on loopback, for faults between an adapter and a peer.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { defer } from "./support.js";

export class Proxy {
  #server = createServer((socket) => this.#accept(socket));
  #links = new Set();
  /** Whether new connections are hung up on. */
  down = false;
  accepted = 0;
  /** Bytes from the peer, delivered or not. */
  replied = 0;

  static async to(target) {
    const proxy = new Proxy();
    proxy.target = target;
    await once(proxy.#server.listen(0, "127.0.0.1"), "listening");
    proxy.url = `http://127.0.0.1:${proxy.#server.address().port}`;
    defer(() => {
      proxy.cut();
      return once(proxy.#server.close(), "close");
    });
    return proxy;
  }

  #accept(client) {
    if (this.down) return client.destroy();
    this.accepted++;
    const peer = connect(new URL(this.target).port, "127.0.0.1");
    const link = { client, peer, requests: undefined, replies: undefined };
    this.#links.add(link);
    client.on("data", (bytes) => (link.requests ? link.requests.push(bytes) : peer.write(bytes)));
    peer.on("data", (bytes) => {
      this.replied += bytes.length;
      if (link.replies) link.replies.push(bytes);
      else client.write(bytes);
    });
    for (const socket of [client, peer]) socket.setNoDelay().on("error", () => {});
    // Requests that are held can still arrive after their sender has gone.
    client.on("close", () => link.requests || peer.destroy());
    peer.on("close", () => {
      this.#links.delete(link);
      client.end();
    });
  }

  /**
   * Holds back one direction of the present connections, or of the nth of them.
   * @param {"requests" | "replies"} direction
   * @returns {{size: () => number, release: () => void}}
   */
  hold(direction, nth) {
    const links = [...this.#links].filter((_, i) => nth === undefined || i === nth);
    for (const link of links) link[direction] = [];
    return {
      size: () => Buffer.concat(links.flatMap((link) => link[direction])).length,
      release() {
        for (const link of links) {
          (direction === "requests" ? link.peer : link.client).write(Buffer.concat(link[direction]));
          link[direction] = undefined;
        }
      },
    };
  }

  /** Ends the adapter's side of each connection. */
  hangUp() {
    for (const { client } of this.#links) client.destroy();
  }

  cut() {
    this.hangUp();
    for (const { peer } of this.#links) peer.destroy();
  }
}
