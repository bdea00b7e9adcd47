import { runConformanceTests } from "@durable-streams/server-conformance-tests";
import { afterAll, beforeAll } from "vitest";
import { Cluster } from "./cluster.js";
import { roundRobin } from "./streams-proxy.js";

// Subscriptions stay off: they are not served, and their tests name a foreign address.
const options = { baseUrl: "" };
let cluster, proxy;

beforeAll(async () => {
  // The suite's preflight comes from this origin. It is only a header's value.
  cluster = await Cluster.start({ flags: ["--allow-origin", "https://example.com"] });
  proxy = await roundRobin(cluster.urls);
  options.baseUrl = proxy.url;
});

afterAll(async () => {
  await proxy?.close();
  await cluster?.stop();
});

runConformanceTests(options);
