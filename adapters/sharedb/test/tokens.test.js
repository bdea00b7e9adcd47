import assert from "node:assert/strict";
import { Cluster } from "../../../integration/clients/cluster.js";
import { Proxy } from "./proxy.js";
import { ask, commit, create, increment, listen, newPrefix, read, server, subscribed, until } from "./support.js";

describe("with tokens", () => {
  let cluster, prefix, token;
  const serverWith = (token, options) => server({ urls: cluster.urls, prefix, token, ...options });

  before(async () => (cluster = await Cluster.start({ flags: ["--auth"] })));
  after(() => cluster?.stop());
  beforeEach(() => {
    prefix = newPrefix();
    token = cluster.token("write", "--prefix", prefix);
  });

  it("one for the prefix covers documents and messages", async () => {
    const [a, b] = [serverWith(token), serverWith(async () => `${token}\n`)];
    const [reader, messages] = [await subscribed(b), await listen(b.pubsub, "notes")];
    await ask(a.connect().get("notes", "a"), "create", { n: 1 });
    await until(() => reader.data?.n === 1 && messages.length === 1);
  });

  it("one for reading follows ops and cannot commit", async () => {
    const reader = serverWith(cluster.token("read"));
    const doc = await subscribed(reader);
    await commit(serverWith(token).db, create({ n: 1 }));
    await until(() => doc.data?.n === 1);
    await assert.rejects(commit(reader.db, increment), { code: "ERR_CTRM_FORBIDDEN" });
  });

  it("a missing, wrong or foreign one is refused, well before the timeout", async () => {
    for (const [bad, code] of [
      [undefined, "ERR_CTRM_UNAUTHORIZED"],
      ["nonsense", "ERR_CTRM_UNAUTHORIZED"],
      [cluster.token("write", "--prefix", "other/"), "ERR_CTRM_FORBIDDEN"],
    ]) {
      const { db, pubsub } = serverWith(bad, { timeout: 600_000 });
      await Promise.all([read(db), listen(pubsub, "x")].map((attempt) => assert.rejects(attempt, { code })));
    }
  });

  it("a function's failure is named, and it is asked again", async () => {
    let answer = () => Promise.reject(new Error("the vault is sealed"));
    const { db } = serverWith(() => answer(), { timeout: 500 });
    await assert.rejects(read(db), { code: "ERR_CTRM_UNAVAILABLE", message: /token function failed: the vault is sealed/ });
    answer = () => token;
    await until(() => read(db));
  });

  it("a function renews them as they expire, and nothing is missed", async () => {
    const issued = [0, 0];
    const [a, b] = [0, 1].map((i) => serverWith(() => (issued[i]++, cluster.token("write", "--ttl", "2s"))));
    const [writer, reader] = [await subscribed(a), await subscribed(b)];
    await ask(writer, "create", { n: 0 });
    await until(async () => {
      await ask(writer, "submitOp", increment.op);
      return issued[0] >= 4 && issued[1] >= 3;
    });
    await ask(writer, "submitOp", increment.op);
    await until(() => reader.data.n === writer.data.n);
    assert.equal((await read(b.db)).data.n, writer.data.n);
  });

  it("a refused retry does not hide that the first attempt may have committed", async () => {
    const proxy = await Proxy.to(cluster.urls[0]);
    let current = token;
    const { db } = serverWith(() => current, { urls: proxy.url });
    const snapshot = await ask(db, "getSnapshot", "notes", "a", { $submit: true }, null);
    proxy.hold("replies");
    const outcome = ask(db, "commit", "notes", "a", create({}), Object.assign(snapshot, { v: 1 }), null);
    const witness = serverWith(token).db;
    await until(async () => (await read(witness)).v === 1);
    current = cluster.token("read");
    proxy.cut();
    await assert.rejects(outcome, { code: "ERR_CTRM_OUTCOME_UNKNOWN" });
  });
});
