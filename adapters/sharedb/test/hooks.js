// Runs one cluster of three peers for the tests that do not harm it.
import ShareDB from "sharedb";
import build from "../../../integration/clients/build.js";
import { Cluster } from "../../../integration/clients/cluster.js";
import { cleanUp, shared, warnings } from "./support.js";

let removeBinary;

export function mochaGlobalSetup() {
  removeBinary = build();
}

export function mochaGlobalTeardown() {
  removeBinary();
}

export const mochaHooks = {
  async beforeAll() {
    shared.cluster = await Cluster.start();
  },
  beforeEach() {
    warnings.length = 0;
    ShareDB.logger.setMethods({ info() {}, warn: (message) => warnings.push(message) });
  },
  afterEach: cleanUp,
  afterAll: () => shared.cluster?.stop(),
};
