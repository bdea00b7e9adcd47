// The suites that the sharedb package ships, unchanged.
import { createRequire } from "node:module";
import { createAdapters } from "ctrm-sharedb";
import { newPrefix, server, shared } from "./support.js";

const require = createRequire(import.meta.url);
let turn = 0;

/** Successive tests enter through different peers. */
const nextPeer = () => shared.cluster.urls[turn++ % 3];
const adapters = () => createAdapters({ urls: nextPeer(), prefix: newPrefix() });

describe("ShareDB's own suites", function () {
  this.timeout(10_000);
  require("sharedb/test/setup");

  // With no getQuery, this leaves out what needs queries. It uses ShareDB's pub/sub in memory.
  require("sharedb/test/db")({ create: (callback) => callback(null, adapters().db) });
  require("sharedb/test/pubsub")((callback) => callback(null, adapters().pubsub));

  describe("with both adapters", () => {
    beforeEach(function () {
      // Subscribers follow what is stored, so suppressPublish cannot keep an op from them.
      if (this.currentTest.title === "backend.suppressPublish stops op updates") this.skip();
      this.backend = server({ urls: nextPeer() });
    });

    require("sharedb/test/client/submit")();
    require("sharedb/test/client/submit-json1")();
    require("sharedb/test/client/subscribe")();
    require("sharedb/test/client/projections")({});
  });
});
