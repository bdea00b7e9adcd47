import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

/**
 * Builds ctrm and names it in TEST_CTRM, unless that names a binary already.
 * @returns {() => void} what removes the binary
 */
export default function build() {
  if (process.env.TEST_CTRM) return () => {};
  const dir = mkdtempSync(join(tmpdir(), "ctrm-binary-"));
  process.env.TEST_CTRM = join(dir, "ctrm");
  execFileSync("go", ["build", "-o", process.env.TEST_CTRM, "./cmd/ctrm"], {
    cwd: fileURLToPath(new URL("../..", import.meta.url)),
    stdio: "inherit",
  });
  return () => rmSync(dir, { recursive: true });
}
