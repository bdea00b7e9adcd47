// ShareDB adapters for a CTRM cluster. This file is the whole public API.
"use strict";
const { Client } = require("./client.cjs");
const { CtrmDB } = require("./db.cjs");
const { Link } = require("./link.cjs");
const { checkOptions } = require("./options.cjs");
const { CtrmPubSub } = require("./pubsub.cjs");

/** @param {import("./api.cjs").Options} options */
function createAdapters(options) {
  const settings = checkOptions(options);
  const link = new Link();
  // With a client each, either can be closed alone, and a large snapshot does not hold up the subscriptions.
  return {
    db: new CtrmDB(new Client(settings), settings.prefix, link),
    pubsub: new CtrmPubSub(new Client(settings), settings.prefix, link),
  };
}

exports.createAdapters = createAdapters;
