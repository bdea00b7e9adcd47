// What the page knows of peers and groups, from whatever its token may ask.
import { covers, pointOfDocument, pointOfPeer } from "./hash.js";
import { Problem } from "./link.js";
import { rightsOf } from "./token.js";

/**
 * @typedef {{peer: string, voter?: boolean, suspected?: boolean, lag?: number}} Member
 * @typedef {{prefix: string, responsible: string, members: Member[], available?: boolean, under_replicated?: boolean}} Group
 * @typedef {{peer: string, reachable?: boolean, leaving?: boolean, url?: string}} Health
 *
 * @typedef {object} Peer
 * @property {string} id empty for a peer of "ctrm dev" that has yet to run
 * @property {string} label
 * @property {string} point
 * @property {string} url
 * @property {string} state
 * @property {boolean} down
 * @property {string[]} leads the prefixes of the groups for which it is responsible
 * @property {import("./dev.js").DevPeer} [dev]
 */

export class Survey {
  /** @type {Group[]} */
  groups = [];
  /** Whether all peers and groups are known, and their health. */
  whole = true;
  /** @type {Health[]} */
  #health = [];
  #link;
  #dev;

  /**
   * @param {import("./link.js").Link} link
   * @param {import("./dev.js").Dev | null} dev
   */
  constructor(link, dev) {
    this.#link = link;
    this.#dev = dev;
  }

  /** @param {string} [name] the open document's */
  async refresh(name) {
    const link = this.#link;
    try {
      if (rightsOf(link.token).admin) {
        const { cluster } = await link.call("cluster");
        [this.whole, this.#health, this.groups] = [true, cluster.peers ?? [], withMembers(cluster.groups)];
        return;
      }
      const groups = withMembers((await link.call("status")).status.groups);
      if (name && !groups.some(({ prefix }) => covers(prefix, pointOfDocument(name)))) {
        const { group } = await link.call("locate", { name }).catch(() => ({}));
        if (group) groups.push(...withMembers([group]));
      }
      const ids = new Set([link.status?.peer ?? "", ...groups.flatMap(({ members }) => members.map(({ peer }) => peer))]);
      this.groups = groups.sort((a, b) => (a.prefix < b.prefix ? -1 : 1));
      [this.whole, this.#health] = [false, [...ids].sort().map((peer) => ({ peer }))];
    } catch (error) {
      Problem.from(error); // the link reports it, and the last picture stays
    }
  }

  /** @param {string} id a peer's */
  label(id) {
    return this.#dev?.peers.find(({ peer }) => peer === id)?.name ?? `…${id.slice(-6)}`;
  }

  /** @returns {Peer[]} */
  peers() {
    const own = this.#dev?.peers ?? [];
    const health = new Map(this.#health.map((h) => [h.peer, h]));
    const others = this.#health.filter(({ peer }) => !own.some((dev) => dev.peer === peer));
    return [...own.map((dev) => this.#describe(dev.peer, health.get(dev.peer), dev)), ...others.map((h) => this.#describe(h.peer, h))];
  }

  /**
   * @param {string} id
   * @param {Health} [health]
   * @param {import("./dev.js").DevPeer} [dev]
   * @returns {Peer}
   */
  #describe(id, health, dev) {
    let state = this.whole ? "up" : "";
    if (dev && dev.state !== "running") state = dev.state;
    else if (this.whole && !health?.reachable) state = dev ? "joining" : "not answering";
    else if (health?.leaving) state = "leaving";
    const down = state === "stopped" || state === "not answering";
    return {
      id, dev, state, down,
      label: dev?.name ?? this.label(id),
      point: id && pointOfPeer(id),
      url: dev?.url ?? health?.url ?? "",
      leads: id && !down ? this.groups.filter((group) => group.responsible === id).map(({ prefix }) => prefix) : [],
    };
  }
}

/**
 * @param {Group[]} [groups] in which an empty list may be absent
 * @returns {Group[]}
 */
function withMembers(groups = []) {
  return groups.map((group) => ({ ...group, members: group.members ?? [] }));
}
