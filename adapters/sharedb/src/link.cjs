// What the database adapter tells the pub/sub adapter of the same server.
"use strict";

class Link {
  /** @type {Map<string, Set<Promise<void>>>} */
  #commits = new Map();
  /** @type {WeakSet<object>} The ops that this server has stored. ShareDB publishes those very objects. */
  stored = new WeakSet();
  /** @type {(collection: string, id: string) => Promise<void>} Every read waits for this first. */
  beforeRead = async () => {};

  /**
   * Notes a commit in flight.
   * @param {string} name
   * @param {number} timestamp the one that it would get
   * @returns {() => void} to be called as ShareDB learns the outcome
   */
  committing(name, timestamp) {
    const key = `${timestamp} ${name}`;
    const rivals = this.#commits.get(key) ?? new Set();
    let finish = () => {};
    /** @type {Promise<void>} */
    const finished = new Promise((resolve) => (finish = resolve));
    this.#commits.set(key, rivals.add(finished));
    return () => {
      rivals.delete(finished);
      if (rivals.size === 0) this.#commits.delete(key);
      finish();
    };
  }

  /**
   * Waits for the commits that may have made a patch.
   * @param {string} name
   * @param {number} timestamp
   */
  async settled(name, timestamp) {
    await Promise.all(this.#commits.get(`${timestamp} ${name}`) ?? []);
  }
}

exports.Link = Link;
