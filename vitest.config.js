import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["integration/clients/**/*.test.js"],
    globalSetup: "integration/clients/build.js",
    // Each file runs a cluster, and the public suites have time limits of their own.
    fileParallelism: false,
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
