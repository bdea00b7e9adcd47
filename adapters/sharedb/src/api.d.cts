import type ShareDB = require("sharedb");

export interface Options {
  /** The HTTP addresses of one or more peers, in order of preference. */
  urls: string | readonly string[];
  /** For peers that run with `--auth`. A function is called for each new connection. */
  token?: string | (() => string | Promise<string>);
  /** Starts the name of every document. The default is `sharedb/`. */
  prefix?: string;
  /** For how many milliseconds a request is retried. The default is 30,000. */
  timeout?: number;
}

export interface Adapters {
  db: ShareDB.DB;
  pubsub: ShareDB.PubSub;
}

/** Makes the adapters for one ShareDB backend. They connect on first use, and close with the backend. */
export function createAdapters(options: Options): Adapters;
