// The package as a user gets it.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { shared } from "./support.js";

const root = fileURLToPath(new URL("..", import.meta.url));
const page = readFileSync(join(root, "../../docs/sharedb.md"), "utf8");
const block = (language) => new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\`$`, "ms").exec(page)[1];

/** Fails unless the process ends by itself, with success. */
async function run(cwd, command, ...args) {
  const env = { ...process.env, CTRM_SERVER: shared.cluster.urls.join() };
  return promisify(execFile)(command, args, { cwd, env, timeout: 50_000 });
}

describe("the packed package", () => {
  let dir, app;
  before(async () => {
    dir = mkdtempSync(join(tmpdir(), "ctrm-sharedb-"));
    mkdirSync((app = join(dir, "app")));
    const [{ filename }] = JSON.parse((await run(dir, "npm", "pack", "--json", root)).stdout);
    await run(app, "npm", "install", "--prefix", app, "--prefer-offline", "--no-audit", "--no-fund", "sharedb@7", join(dir, filename));
  });
  after(() => rmSync(dir, { recursive: true }));

  it("runs the snippet in the docs as printed, and lets its process end", async () => {
    writeFileSync(join(app, "counter.mjs"), block("js"));
    assert.deepEqual(await run(app, "node", "counter.mjs"), { stdout: block("text"), stderr: "" });
    assert.match((await run(app, "node", "counter.mjs")).stdout, /clicks: 2/);
  });

  it("exports one function to require, even where that cannot load ES modules", async () => {
    const script = 'console.log(Object.keys(require("ctrm-sharedb")).join())';
    assert.equal((await run(app, "node", "--no-experimental-require-module", "-e", script)).stdout, "createAdapters\n");
  });
});
