// The console's buttons, in Chromium against "ctrm dev".
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from "vitest";
import { until } from "./cluster.js";
import { Browser, agreed, docs, edit, shows, startDev } from "./console-browser.js";

let browser, dev;
beforeAll(async () => void (browser = await Browser.launch()));
beforeEach(async () => void (dev = await startDev()));
afterEach(async () => {
  const survived = dev.running();
  expect([survived, await dev.stop()]).toEqual([true, 0]);
  await browser.reset();
});
afterAll(() => browser?.close());

const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

test("typing goes on while the responsible peer, which served the page, is stopped", async () => {
  const controls = await browser.page();
  await controls.goto(dev.urls[0]);
  const name = await controls.locator("#peers li", { hasText: "responsible" }).locator("strong").textContent();
  const index = Number(name.replace("peer", "")) - 1;
  const other = dev.urls[(index + 1) % 3];
  const pages = [await edit(await browser.page(), dev.urls[index].replace("127.0.0.1", "localhost"), "hello"), await edit(await browser.page(), other, "hello")];
  await shows(pages[0], "#connection", name);

  let typing = true;
  const typists = ["ab😀 ", "XY🎉_"].map(async (word, i) => {
    let typed = "";
    for (; typing && typed.length < 10_000; typed += word) await pages[i].keyboard.type(word, { delay: 10 });
    return typed;
  });
  const advances = async () => {
    const { timestamp } = await until(() => docs(other, "hello"));
    await until(async () => (await docs(other, "hello")).timestamp > timestamp + 10);
  };
  try {
    await advances();
    await press(controls, `Stop ${name}`);
    await shows(pages[0], "#connection", new RegExp(`Connected to (?!${name})`));
    await shows(pages[0], "#groups .suspected", name);
    await advances();
  } finally {
    typing = false;
  }
  const [a, b] = await Promise.all(typists);
  expect([a + b, b + a]).toContain(await agreed(other, "hello", ...pages));

  await pages[0].reload();
  await agreed(other, "hello", pages[0]);
  await press(pages[0], `Restart ${name}`);
  await shows(pages[0], "#health", "3 of 3 peers up");
  expect(await pages[0].evaluate(() => document.activeElement.ariaLabel)).toBe(`Stop ${name}`);
  await agreed(dev.urls[index], "hello", ...pages);

  await press(pages[0], "Add a peer");
  await shows(pages[1], "#health", "4 of 4 peers up");
  const address = await pages[1].locator("#peers li", { hasText: "peer4" }).locator(".note").textContent();
  await agreed(other, "hello", await edit(controls, `http://${address}`, "hello"));
}, 120_000);

test("edits made with every peer stopped commit once a majority is back", async () => {
  const page = await edit(await browser.page(), dev.urls[0], "hello");
  await page.keyboard.type("before");
  await agreed(dev.urls[0], "hello", page);
  for (const name of ["peer1", "peer2"]) await press(page, `Stop ${name}`);
  await shows(page, "#connection", "Connected to peer3");
  await shows(page, "#health", "1 group unavailable");
  await page.locator("#editor").focus();
  await page.keyboard.type(", one");
  await press(page, "Stop peer3");
  await shows(page, "#connection", "No peer is running");
  await page.locator("#editor").focus();
  await page.keyboard.type(", none");
  await shows(page, "#saving", "11 unsent characters");

  const fresh = await browser.page();
  await fresh.goto(dev.urls[0]);
  for (const name of ["peer3", "peer2"]) await press(fresh, `Restart ${name}`);
  expect(await agreed(dev.urls[1], "hello", page, fresh)).toBe("before, one, none");
}, 120_000);

test("a page that outlives its cluster rescues unsent text and starts afresh", async () => {
  const page = await edit(await browser.page(), dev.urls[0], "hello");
  await page.keyboard.type("old");
  await agreed(dev.urls[0], "hello", page);
  await dev.stop();
  await page.keyboard.type(" and unsent");
  dev = await startDev(new URL(dev.urls[0]).host);
  await shows(page, "#notice", "Another cluster");
  expect(await page.locator("#rescued").inputValue()).toBe("old and unsent");
  await page.locator("#editor:not([readonly])").pressSequentially("new");
  expect(await agreed(dev.urls[0], "hello", page)).toBe("new");
});
