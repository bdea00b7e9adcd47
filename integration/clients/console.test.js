// The console in Chromium, against three "ctrm serve" processes.
import { afterAll, afterEach, beforeAll, expect, onTestFinished, test } from "vitest";
import { decode } from "../../internal/gateway/console/static/msgpack.js";
import { Cluster, until } from "./cluster.js";
import { Browser, agreed, append, docs, edit, shows } from "./console-browser.js";

let browser, cluster, base;
beforeAll(async () => {
  [browser, cluster] = [await Browser.launch(), await Cluster.start()];
  [base] = cluster.urls;
});
afterEach(() => browser.reset());
afterAll(() => Promise.all([browser?.close(), cluster?.stop()]));

const select = (page, from, to = from) => page.locator("#editor").evaluate((area, range) => area.setSelectionRange(...range), [from, to]);
const holds = (page, selector, text) => until(async () => expect(await page.locator(selector).inputValue()).toBe(text));
const timestamps = (page) => page.locator("#patches .timestamp").allTextContents();

/** Opens a page whose messages pass through the given functions, each with a way to send them on. */
async function pageBehind({ up = (_, pass) => pass(), down = (_, pass) => pass() }) {
  const page = await browser.page();
  await page.routeWebSocket(/connect/, (socket) => {
    const peer = socket.connectToServer();
    socket.onMessage((message) => up([...decode(message)], () => peer.send(message), socket));
    peer.onMessage((message) => down([...decode(message)], () => socket.send(message), socket));
  });
  return page;
}

test("two pages that type at once on different peers lose no keystroke", async () => {
  const pages = [await edit(await browser.page(), cluster.urls[1], "both"), await edit(await browser.page(), cluster.urls[2], "both")];
  await shows(pages[0], "#others li", "Another window");
  const lines = ["the 😀 quick 👩‍👩‍👧 brown fox\n".repeat(4), "THE_🎉_LAZY_🇸🇪_DOG_É.".repeat(5)];
  await Promise.all(pages.map((page, i) => page.keyboard.type(lines[i], { delay: 3 })));
  // Both began at 0, and neither's run is broken up by the other's.
  expect([lines[0] + lines[1], lines[1] + lines[0]]).toContain(await agreed(base, "both", ...pages));
  await pages[1].close({ runBeforeUnload: true });
  await pages[0].locator("#others li").waitFor({ state: "detached" });
});

test("a distant typist gets turns beside a steady near one", async () => {
  const late = (_, pass) => setTimeout(pass, 150);
  const [near, far] = [await edit(await browser.page(), base, "turns"), await edit(await pageBehind({ up: late, down: late }), cluster.urls[1], "turns")];
  let [typing, typed] = [true, 0];
  const steady = (async () => {
    for (; typing && typed < 5000; typed++) await near.keyboard.type("n", { delay: 10 });
  })();
  try {
    for (const key of "XYZ") {
      const { timestamp } = await until(() => docs(base, "turns"));
      await until(async () => (await docs(base, "turns")).timestamp > timestamp + 3);
      await far.keyboard.type(key);
      await until(async () => (await docs(base, "turns")).content.includes(key), 10_000);
    }
  } finally {
    typing = false;
    await steady;
  }
  expect((await agreed(base, "turns", near, far)).length).toBe(typed + 3);
});

test.each(["request", "reply"])("an edit whose %s is lost is shown as unsent, and commits once", async (lost) => {
  let [cut, update] = [true, 0];
  const page = await pageBehind({
    up([frame], pass, socket) {
      if (frame.op === "update") update = frame.id;
      if (cut && lost === "request" && frame.op === "update") socket.close();
      else pass();
    },
    down(frames, pass, socket) {
      if (cut && frames.some(({ id }) => id === update)) {
        update = 0;
        socket.close();
      } else pass();
    },
  });
  await edit(page, base, lost);
  await page.keyboard.type("ab😀");
  await shows(page, "#saving", "3 unsent characters");
  if (lost === "reply") await until(() => docs(base, lost));
  await append(base, lost, "text", [[0, 0, "<"]]);
  cut = false;
  expect([...(await agreed(base, lost, page))].sort().join("")).toBe("<ab😀");
});

test("the selection and CR characters survive edits from both sides", async () => {
  await append(base, "lines", "text", [[0, 0, "one\r\ntwo\rthree\r\n"]]);
  const page = await edit(await browser.page(), base, "lines");
  await select(page, 4, 7);
  await append(base, "lines", "text", [[5, 0, "😀\r\n"], [0, 1, ""]]);
  await holds(page, "#editor", "ne\n😀\ntwo\nthree\n");
  await page.keyboard.type("2");
  await page.keyboard.press("Control+Home");
  await page.keyboard.press("End");
  await page.keyboard.type("!");
  expect(await agreed(base, "lines", page)).toBe("ne!\r\n😀\r\n2\rthree\r\n");
});

test("undo and redo leave another's edits alone", async () => {
  await append(base, "undo", "text", [[0, 0, "old"]]);
  const page = await edit(await browser.page(), base, "undo");
  await select(page, 0, 3);
  await page.keyboard.insertText("mine😀");
  await agreed(base, "undo", page);
  await append(base, "undo", "text", [[2, 0, "-"], [0, 0, "theirs "]]);
  await holds(page, "#editor", "theirs mi-ne😀");
  await page.keyboard.press("Control+z");
  expect(await agreed(base, "undo", page)).toBe("oldtheirs -");
  await page.keyboard.press("Control+Shift+z");
  expect(await agreed(base, "undo", page)).toBe("theirs mi-ne😀");
});

test("a composition is not broken off by another's patch", async () => {
  await append(base, "ime", "text", [[0, 0, "[]"]]);
  const page = await edit(await browser.page(), base, "ime");
  const input = await page.context().newCDPSession(page);
  const compose = (text) => input.send("Input.imeSetComposition", { text, selectionStart: text.length, selectionEnd: text.length });
  await select(page, 1);
  await compose("に");
  await append(base, "ime", "text", [[0, 0, "😀"]]);
  await shows(page, "#position", "2 of 2");
  await compose("にほん");
  await input.send("Input.insertText", { text: "日本" });
  await page.keyboard.type("!");
  expect(await agreed(base, "ime", page)).toBe("😀[日本!]");
});

test("the slider reaches all of a long history that is not trimmed", async () => {
  await append(base, "long", "text", ...Array.from({ length: 3000 }, (_, i) => [[0, `${i}`.length * Math.sign(i), `${i + 1}`]]));
  await docs(base, "long/trim?through=100", { method: "POST" });
  const page = await edit(await browser.page(), base, "long");
  await shows(page, "#patches-note", "2,951 to 3,000, newest first · trimmed through 100");
  const slider = page.getByRole("slider", { name: "History" });
  await slider.press("ArrowLeft");
  await holds(page, "#viewer", "2999");
  await slider.press("Home");
  await holds(page, "#viewer", "100");
  await slider.fill("102");
  await until(async () => expect(await timestamps(page)).toEqual(["102", "101"]));

  await append(base, "long", "text", ...Array(200).fill([[0, 0, "."]]));
  await shows(page, "#position", "102 of 3,200");
  await holds(page, "#viewer", "102");
  expect(await slider.evaluate((input) => input === document.activeElement)).toBe(true);
  await page.getByRole("button", { name: "Latest" }).click();
  await agreed(base, "long", page);
  expect(await timestamps(page)).toHaveLength(50);
});

test("a text that outgrows the editor turns read-only, and back when it shrinks", async () => {
  const page = await edit(await browser.page(), base, "huge");
  await append(base, "huge", "text", [[0, 0, "line\n".repeat(1e6)]]);
  await until(async () => /^\[Too long[^]*line\n/.test(await page.locator("#viewer").inputValue()));
  await append(base, "huge", "text", [[4, 5e6 - 4, ""]]);
  expect(await agreed(base, "huge", page)).toBe("line");
});

test("markup stays text, and long names and patches fit a narrow window", async () => {
  const markup = '<img src=x onerror="throw 1"></textarea><b>';
  const wide = markup + "W".repeat(300);
  const page = await browser.page({ viewport: { width: 360, height: 700 } });
  const patches = { text: [[0, 0, wide]], json: [{ op: "add", path: "/a", value: wide }], log: btoa(wide) };
  for (const [type, patch] of Object.entries(patches)) {
    const name = `${wide}&%#${type}`;
    await append(base, name, type, patch);
    await page.goto(base);
    await page.getByRole("link", { name }).click();
    await shows(page, "#name", name);
    await shows(page, "#patches li", "</textarea><b>WWW");
    await append(base, name, type, patch);
    await shows(page, "#patches .timestamp", "2");
    if (type === "text") await holds(page, "#editor", wide + wide);
    if (type === "json") await holds(page, "#viewer", JSON.stringify({ a: wide }, null, 2));
    expect(await page.locator("main img, main b").count()).toBe(0);
    for (const width of [720, 1120, 360]) {
      await page.setViewportSize({ width, height: 700 });
      expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(width);
    }
  }
});

test("documents are filtered, paged and created by keyboard", async () => {
  for (let i = 10; i < 35; i++) await append(base, `page/${i}`, "log", "eA==");
  await docs(base, "page%2F34", { method: "DELETE" });
  const page = await browser.page();
  await page.goto(base);
  const lists = (from, length) => until(async () => expect(await page.locator("#list bdi").allTextContents()).toEqual(Array.from({ length }, (_, i) => `page/${from + i}`)));
  await page.getByLabel("Filter by prefix").pressSequentially("page/");
  await lists(10, 20);
  await page.getByRole("button", { name: "Next" }).press("Enter");
  await lists(30, 4);

  await page.getByRole("button", { name: "New" }).press("Enter");
  await page.keyboard.type("page/33\n");
  await shows(page, "#create-error", "has that name already");
  await page.keyboard.press("Backspace");
  for (const key of ["4", "Tab", "j", "Tab", "Enter"]) await page.keyboard.press(key);
  await page.getByLabel("Append a patch").fill('[{"op":"add","path":"/n","value":1}]');
  await page.keyboard.press("Enter");
  await holds(page, "#viewer", '{\n  "n": 1\n}');
  expect(await docs(base, "page%2F34")).toMatchObject({ type: "json", timestamp: 3 });
  await lists(30, 5);
});

test("a deleted document says so, and typing creates it again", async () => {
  await append(base, "gone", "text", [[0, 0, "old"]]);
  const page = await edit(await browser.page(), base, "gone");
  await docs(base, "gone", { method: "DELETE" });
  await shows(page, "#notice", "was deleted");
  await shows(page, "#type", "new");
  await page.locator("#editor").pressSequentially("new");
  expect(await agreed(base, "gone", page)).toBe("new");
});

test("eight windows on one peer all stay live", async () => {
  const pages = [await edit(await browser.page(), base, "many")];
  while (pages.length < 8) pages.push(await edit(await pages[0].context().newPage(), base, "many"));
  await pages[7].keyboard.type("x");
  for (const page of pages) await holds(page, "#editor", "x");
});

test("a killed peer is shown as suspected and lagging, and there are no buttons", async () => {
  const victim = await cluster.responsible("kill");
  const { url } = cluster.peers.find((peer) => peer !== victim);
  const page = await edit(await browser.page(), url, "kill");
  await shows(page, "#health", "3 of 3 peers up");
  onTestFinished(() => victim.start());
  await victim.kill();
  await page.keyboard.type("on");
  expect(await agreed(url, "kill", page)).toBe("on");
  await shows(page, "#groups .suspected", /suspected\slag [1-9]/);
  await shows(page, "#groups .responsible", "responsible");
  expect(await page.locator("#ring .node.suspected").count()).toBe(1);
  expect(await page.locator("#cluster").getByRole("button").count()).toBe(0);
});

test("a guarded peer asks for a token, keeps it out of URLs, and does what it allows", async () => {
  const guarded = await Cluster.start({ peers: 1, replicas: 1, flags: ["--auth"] });
  onTestFinished(() => guarded.stop());
  const [write, read, admin] = [guarded.token("write", "--prefix", "team/"), guarded.token("read"), guarded.token("admin")];
  const page = await browser.page();
  const enter = async (token) => {
    await page.getByLabel("Token", { exact: true }).fill(token);
    await page.keyboard.press("Enter");
  };
  await page.goto(`${guarded.urls[0]}/#doc=team/a`);
  await enter("wrong");
  await shows(page, "#token-error", "malformed");
  await enter(write);
  await page.locator("#editor:not([readonly])").pressSequentially("secret");
  await shows(page, "#saving", "All edits committed");
  await shows(page, "#health", "Partial view");
  await page.goto(`${guarded.urls[0]}/#doc=other`);
  await shows(page, "#trouble", 'only for names that start with "team/"');
  await page.goto(`${guarded.urls[0]}/#doc=team/a`);
  await page.reload();
  await holds(page, "#editor", "secret");

  await page.getByRole("button", { name: "Forget token" }).click();
  await enter(read);
  await shows(page, "#saving", "read-only");
  expect(await page.locator("#editor").isEditable()).toBe(false);
  await page.getByRole("button", { name: "Forget token" }).click();
  await enter(admin);
  await shows(page, "#health", "1 of 1 peer up");
  expect(browser.urls.filter((url) => [write, read, admin].some((token) => url.includes(token)))).toEqual([]);
});
