// Headless Chromium and "ctrm dev", for the tests of the console.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import { binary, freeAddress, until } from "./cluster.js";

/** @typedef {import("playwright-core").Page} Page */

function executable() {
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const onPath = (process.env.PATH ?? "").split(delimiter).flatMap((dir) => names.map((name) => join(dir, name)));
  const found = process.env.TEST_CHROMIUM ?? onPath.find((path) => existsSync(path));
  if (!found) throw new Error("found no Chromium on PATH; install it, or name it in TEST_CHROMIUM");
  return found;
}

export class Browser {
  /** Every URL that a page has asked for. @type {string[]} */
  urls = [];
  /** Uncaught errors, and breaches of the content security policy. @type {string[]} */
  faults = [];
  #browser;

  /** @param {import("playwright-core").Browser} browser */
  constructor(browser) {
    this.#browser = browser;
  }

  static async launch() {
    const args = [
      "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
      "--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
    ];
    return new Browser(await chromium.launch({ executablePath: executable(), args }));
  }

  /**
   * Opens a blank page in a profile of its own.
   * @param {import("playwright-core").BrowserContextOptions} [options]
   */
  async page(options) {
    const context = await this.#browser.newContext({ viewport: { width: 1280, height: 800 }, reducedMotion: "reduce", ...options });
    context.setDefaultTimeout(30_000);
    context.on("request", (request) => this.urls.push(request.url()));
    context.on("weberror", (fault) => this.faults.push(`${fault.error().stack}`));
    context.on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && this.faults.push(message.text()));
    context.on("page", (page) => page.on("websocket", (socket) => this.urls.push(socket.url())));
    return context.newPage();
  }

  /** Closes all pages, and throws if one has failed or has asked for anything beyond loopback. */
  async reset() {
    for (const context of this.#browser.contexts()) await context.close();
    const outside = this.urls.splice(0).filter((url) => !["127.0.0.1", "localhost"].includes(new URL(url).hostname));
    const faults = [...this.faults.splice(0), ...outside.map((url) => `a request for ${url}`)];
    if (faults.length > 0) throw new Error(faults.join("\n"));
  }

  close() {
    return this.#browser.close();
  }
}

/**
 * Opens a text in the console, and waits until it can be edited.
 * @param {Page} page
 * @param {string} base
 * @param {string} name
 */
export async function edit(page, base, name) {
  await page.goto(`${base}/#${new URLSearchParams({ doc: name })}`);
  await page.locator("#editor:not([readonly])").focus();
  return page;
}

/**
 * @param {Page} page
 * @param {string} selector
 * @param {string | RegExp} text
 */
export const shows = (page, selector, text) => page.locator(selector).filter({ hasText: text }).first().waitFor();

/**
 * @param {string} base
 * @param {string} path below /v1/docs/
 * @param {RequestInit} [init]
 * @returns {Promise<any>}
 */
export async function docs(base, path, init) {
  const reply = await fetch(`${base}/v1/docs/${path}`, init);
  if (!reply.ok) throw new Error(`${path}: ${await reply.text()}`);
  return reply.status === 204 ? null : reply.json();
}

/**
 * @param {string} base
 * @param {string} name
 * @param {string} type
 * @param {unknown[]} patches
 */
export const append = (base, name, type, ...patches) =>
  docs(base, `${encodeURIComponent(name)}/batch?type=${type}`, { method: "POST", body: JSON.stringify({ patches }) });

/**
 * Waits until the pages have nothing unsent and show what the peer holds.
 * @param {string} base
 * @param {string} name
 * @param {Page[]} pages
 * @returns {Promise<string>} the content
 */
export function agreed(base, name, ...pages) {
  return until(async () => {
    const { content } = await docs(base, encodeURIComponent(name));
    for (const page of pages) {
      const [state, text] = [await page.locator("#saving").textContent(), await page.locator("#editor").inputValue()];
      if (state !== "All edits committed" || text !== content.replace(/\r\n?/g, "\n")) throw new Error(`${state}: ${JSON.stringify({ text, content })}`);
    }
    return content;
  });
}

/**
 * Runs "ctrm dev".
 * @param {string} [address]
 */
export async function startDev(address) {
  const child = spawn(binary(), ["dev", "--http", address ?? (await freeAddress())]);
  const reap = () => child.kill("SIGKILL");
  process.once("exit", reap);
  const exit = once(child, "exit").finally(() => process.off("exit", reap));
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  await until(() => output.includes("Press Ctrl-C") || child.exitCode !== null);
  if (child.exitCode !== null) throw new Error(`ctrm dev has exited:\n${output}`);
  return {
    urls: [...output.matchAll(/peer\d+ +(http\S+)/g)].map((match) => match[1]),
    running: () => child.exitCode === null,
    /** @returns {Promise<number | null>} the exit code */
    async stop() {
      child.kill("SIGTERM");
      return (await exit)[0];
    },
  };
}
