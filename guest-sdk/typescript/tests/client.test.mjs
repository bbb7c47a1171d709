// The client that `torpor types` writes, against a server.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { execute, folder, listen, ROOT, Server, TOKEN } from "./support.mjs";

const { esbuild } = await import("../builder/tools.mjs");
const source = readFileSync(join(ROOT, "runtime/src/cli/clients/client.ts.in"), "utf8");
const { code } = await esbuild.transform(source, { loader: "ts" });
const { Client, TorporError } = await import(join(folder({ "client.mjs": code }), "client.mjs"));

const server = new Server();
const actor = (className, name, url = server.url, retry = undefined) =>
  new Client(url, TOKEN, retry).actor("guest", className, name);

before(async () => {
  const guest = join(ROOT, "tests/guests/conformance-typescript");
  // As the conformance suite builds it, so that one build serves both.
  const { ok, text } = await execute(guest, process.env.TORPOR_BIN, ["build"]);
  assert.ok(ok, text);
  const component = readFileSync(join(guest, "build/app.wasm"));
  await server.start("--app", folder({ "torpor.toml": 'name = "guest"', "build/app.wasm": component }));
});
after(() => server.kill());

/** Passes each request on, and drops the first answer to each POST. */
async function lossyProxy(t) {
  const keys = [];
  const proxy = await listen(async (request, response, body) => {
    const { authorization, "idempotency-key": key } = request.headers;
    const post = key && { method: "POST", body, headers: { authorization, "idempotency-key": key } };
    const answer = await fetch(server.url + request.url, post ?? { headers: { authorization } });
    const [text, isFirst] = [await answer.text(), key && !keys.includes(key)];
    if (key) keys.push(key);
    if (isFirst) request.socket.destroy();
    else response.writeHead(answer.status).end(text);
  });
  t.after(proxy.close);
  return { url: proxy.url, keys };
}

test("the environment gives the defaults, and names are encoded", async () => {
  Object.assign(process.env, { TORPOR_URL: `${server.url}/`, TORPOR_TOKEN: TOKEN });
  const name = "a/b ?#%é";
  assert.equal((await new Client().actor("guest", "shelf", name).call("identity")).name, name);
  assert.throws(() => actor("shelf", ".."), { code: "invalid_request" });
  assert.throws(() => new Client("localhost:7420"), /is not a URL/);
});

test("an error has the status, code and detail of its problem", async () => {
  const refusal = actor("shelf", "a").call("write-then-refuse");
  await assert.rejects(refusal, { status: 422, code: "out_of_stock", detail: "too few left" });
  await assert.rejects(refusal, TorporError);
  await assert.rejects(new Client(server.url, "wrong").actor("guest", "shelf", "a").call("get"), { status: 401 });
});

test("a large integer passes as a bigint, and is an error where only numbers are wanted", async () => {
  const card = 2n ** 64n + 7n;
  const set = (options) => actor("customer-v2", "a").call("set-card", { card }, options);
  assert.equal(await set(), card);
  await assert.rejects(set({ bigints: false }), { code: "inexact_number", message: new RegExp(String(card)) });
});

test("a caller's key makes a repeat harmless", async () => {
  const add = (options) => actor("shelf", "keyed").call("add", { amount: 1 }, options);
  assert.deepEqual([await add({ idempotencyKey: "k" }), await add({ idempotencyKey: "k" }), await add()], [1, 1, 2]);
});

test("a call and a send whose answers are lost take effect once", async (t) => {
  const { url, keys } = await lossyProxy(t);
  assert.equal(await actor("shelf", "lossy", url).call("add", { amount: 1 }), 1);
  await actor("shelf", "lossy", url).send("add", { amount: 10 });
  assert.deepEqual(keys, [keys[0], keys[0], keys[2], keys[2]]);
  // Messages from outside keep their order, so this one comes after any repeat.
  await actor("shelf", "lossy").send("add", { amount: 100 });
  let count = 0;
  while (count < 100) count = await actor("shelf", "lossy").call("get");
  assert.equal(count, 111);
});

test("a start, a signal and a cancel whose answers are lost take effect once", async (t) => {
  const { url } = await lossyProxy(t);
  const run = await actor("worker", "lossy", url).start("await-signal");
  const listed = await new Client(server.url, TOKEN).request("GET", "/v1/apps/guest/actors/worker/lossy/runs");
  assert.deepEqual(
    listed.items.map(({ id }) => id),
    [run.id],
  );
  await run.signal("go", "at last");
  assert.equal(await run.result(), "at last");
  await assert.rejects(run.cancel(), { code: "conflict" });
  const doomed = await actor("worker", "lossy", url).start("await-signal");
  await doomed.cancel();
  await assert.rejects(doomed.result(), { code: "cancelled" });
  assert.equal((await doomed.info()).status, "cancelled");
});

test("a result follows a run that continues as new, and a failure throws", async () => {
  assert.equal(await (await actor("worker", "a").start("countdown", { left: 2 })).result(), "lift-off");
  await assert.rejects((await actor("worker", "a").start("flaky", { succeed_at: 9 })).result(), { code: "not_yet" });
});

test("a call, a feed and a wait for a result outlast a restart", async () => {
  await actor("shelf", "restart").call("add", { amount: 1 });
  const run = await actor("worker", "restart").start("await-signal");
  const result = run.result();
  const event = run.feed().next();
  await server.kill();
  const count = actor("shelf", "restart").call("add", { amount: 1 });
  await server.start();
  await run.signal("go", "again");
  assert.deepEqual([await count, await result], [2, "again"]);
  assert.equal((await event).value.status, "completed");
});

test("429 and 503 are retried after Retry-After, within bounds, and others are not", async (t) => {
  const [answers, times] = [[], []];
  const mock = await listen((request, response) => {
    times.push(performance.now());
    const [status, seconds = 0] = answers.shift() ?? [];
    if (status) response.writeHead(status, { "retry-after": seconds }).end("7");
    else request.socket.destroy();
  });
  t.after(mock.close);
  const call = (script, options) => {
    answers.splice(0, answers.length, ...script);
    times.length = 0;
    return actor("shelf", "a", mock.url, { attempts: 3, delayMs: 1 }).call("get", {}, options);
  };
  assert.equal(await call([[429, 1], [503], [200]]), 7);
  assert.ok(times[1] - times[0] >= 990);
  await assert.rejects(call([[503], [503], [503], [200]]), { status: 503 });
  await assert.rejects(call([[500], [200]]), { status: 500, code: "unexpected_answer" });
  await assert.rejects(call([[429, 3600], [200]]), { status: 429 });
  await assert.rejects(call([]), { status: 0, code: "connection_failed" });
  assert.equal(times.length, 3);
  await assert.rejects(call([[503, 9], [200]], { signal: AbortSignal.timeout(50) }), { name: "TimeoutError" });
});
