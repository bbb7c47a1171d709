// An app's HTTP handler, through the test kit. All cases share one build and one server.

import assert from "node:assert/strict";
import { once } from "node:events";
import { Agent, request } from "node:http";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { serve } from "../testing.mjs";
import { until } from "./async-support.mjs";
import { built, listen, SDK } from "./support.mjs";

let server;
let upstream;

before(async () => {
  upstream = await listen((request, response, body) => response.end(`${request.method} ${request.url} ${body}`));
  const app = await built(join(SDK, "tests/handler"));
  server = await serve({ app, build: false, vars: { upstream_url: upstream.url }, models: {} });
});
after(async () => {
  upstream?.close();
  await server?.stop();
});

const text = async (path, init, client = server) => (await client.fetch(path, init)).text();
const json = async (path, init, client = server) => JSON.parse(await text(path, init, client));
const post = (body, headers) => ({ method: "POST", body, headers });
const notes = (name) => server.call(`desk/${name}`, "read");

/** A request whose path is sent as it is written. */
const raw = (path, options) => request(server.webUrl, { path, agent: false, ...options });

describe("requests and responses", () => {
  test("the handler gets the method, the URL, the headers and the body", async () => {
    const init = { method: "PURGE", headers: { "X-Name": "caf\xe9" }, body: "héllo" };
    const { headers, ...rest } = await json("/plain/describe?a=1&b=%20", init);
    const url = `${server.webUrl}/plain/describe?a=1&b=%20`;
    assert.deepEqual(rest, { method: "PURGE", url, body: "héllo", from: "127.0.0.1" });
    assert.equal(headers["x-name"], "caf\xe9");
  });

  test("its URL is as the standard would parse it", async () => {
    for (const path of [
      "/x/../plain/describe",
      "/plain/%2e/describe?it's",
      "/plain/describe/{a}",
      "/plain/describe?",
    ]) {
      const [response] = await once(raw(path).end(), "response");
      assert.equal(JSON.parse(Buffer.concat(await response.toArray())).url, new URL(server.webUrl + path).href);
    }
  });

  test("a response keeps its status and headers, but for those of the connection", async () => {
    const response = await server.fetch("/plain/headers");
    assert.deepEqual([response.status, await response.text()], [201, "héllo"]);
    assert.deepEqual(response.headers.getSetCookie(), ["a=1", "b=2"]);
    assert.equal(response.headers.get("x-name"), "caf\xe9");
    assert.equal(response.headers.get("content-length"), "6");
    assert.equal((await server.fetch("/plain/empty")).status, 204);
    assert.equal((await server.fetch("/plain/redirect")).headers.get("location"), "https://example.com/");
  });

  test("each kind of body arrives whole", async () => {
    assert.equal(await text("/plain/blob"), "ab");
    const large = await (await server.fetch("/plain/large")).arrayBuffer();
    assert.ok(Buffer.from(large).equals(Buffer.alloc(5_000_000, 7)));
    const form = new FormData();
    form.set("file", new Blob(["leaves"]), "tea.txt");
    assert.equal(await text("/plain/form", post(form)), "tea.txt: leaves");
    assert.equal(await text("/plain/proxy", post("passed on")), "POST /in passed on");
    const long = "0123456789".repeat(300_000);
    assert.ok((await text("/plain/echo", post(long))) === long);
  });

  test("bodies stream both ways at once", async () => {
    const outgoing = raw("/plain/echo", { method: "POST" });
    outgoing.write("ping");
    const [response] = await once(outgoing, "response");
    const chunks = response.setEncoding("utf8")[Symbol.asyncIterator]();
    assert.equal((await chunks.next()).value, "ping");
    outgoing.end("pong");
    assert.equal((await chunks.next()).value, "pong");
    assert.ok((await chunks.next()).done);
  });

  test("a client that leaves cancels the response's stream and aborts the request's signal", async () => {
    const [response] = await once(raw("/plain/endless").end(), "response");
    await once(response, "data");
    response.destroy();
    await until(async () => (await notes("endless")).length === 2);
    assert.deepEqual((await notes("endless")).toSorted(), ["aborted", "cancelled"]);
  });

  test("waitUntil goes on after the response, whatever else fails in the background", async () => {
    assert.equal(await text("/plain/later"), "accepted");
    await until(async () => (await notes("later")).length > 0);
    assert.deepEqual(await notes("later"), ["GET / "]);
    await until(() => server.log().includes("a failure in the background"));
  });

  test("an instance serves more requests than it may hold resources, and an old request is closed", async () => {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    let most = 0;
    for (let count = 0; count < 400; count++) {
      const [response] = await once(raw("/plain/served", { agent, method: "POST" }).end("unread"), "response");
      most = Math.max(most, Number(Buffer.concat(await response.toArray())));
    }
    agent.destroy();
    assert.ok(most > 50, `no instance served over ${most} requests`);
    const outcome = await until(async () => (await text("/plain/keep", post("old"))) && text("/plain/use-kept"));
    assert.match(outcome, /this request has been answered/);
  });
});

describe("failures", () => {
  for (const [name, logged] of [
    ["throws", /a secret of the handler[\s\S]*src\/plain\.ts:\d+/],
    ["throws-in-timer", /a secret of the timer/],
    ["wrong-type", /must return a Response, and returned a value of type string/],
    ["never-answers", /a promise that nothing here resolves/],
    ["bad-header", /the header "x-bad"/],
  ]) {
    test(`${name} is a 500, whose cause goes only to the log`, async () => {
      const title = "Internal Server Error";
      const response = await server.fetch(`/plain/${name}`);
      assert.equal(response.status, 500);
      assert.deepEqual(await response.json(), {
        type: "about:blank",
        title,
        status: 500,
        code: "guest_error",
        detail: title,
      });
      await until(() => logged.test(server.log()));
    });
  }

  test("the handler's own TorporError is for the client", async () => {
    const { status, code, detail } = await json("/plain/rejects");
    assert.deepEqual([status, code, detail], [422, "sold_out", "none are left"]);
  });

  test("a stream that fails breaks the connection, so that its start is not taken for all of it", async () => {
    await assert.rejects(text("/plain/broken"));
    await until(() => server.log().includes("a secret of the stream"));
  });
});

describe("Hono", () => {
  test("routes, with ETags, CORS and secure headers", async () => {
    const response = await server.fetch("/hono/posts/7?tag=a&tag=b", { headers: { origin: "https://shop.example" } });
    assert.deepEqual(await response.json(), { id: "7", tags: ["a", "b"] });
    assert.equal(response.headers.get("access-control-allow-origin"), "https://shop.example");
    assert.equal(response.headers.get("x-frame-options"), "SAMEORIGIN");
    assert.match(response.headers.get("server-timing"), /^total;dur=/);
    const headers = { "if-none-match": response.headers.get("etag") };
    assert.equal((await server.fetch("/hono/posts/7?tag=a&tag=b", { headers })).status, 304);
    assert.equal((await server.fetch("/hono/posts/7", { method: "HEAD" })).status, 200);
    assert.equal((await server.fetch("/hono/none")).status, 404);
  });

  test("validates and limits a body", async () => {
    const send = async (body) => (await server.fetch("/hono/posts", post(body, JSON_TYPE))).status;
    const JSON_TYPE = { "content-type": "application/json" };
    assert.deepEqual(await json("/hono/posts", post('{"title":"Tea"}', JSON_TYPE)), { title: "Tea" });
    assert.deepEqual([await send("{}"), await send("{"), await send(" ".repeat(101))], [400, 400, 413]);
  });

  test("compresses, and streams events", async () => {
    const page = await server.fetch("/hono/page");
    assert.equal(page.headers.get("content-encoding"), "gzip");
    assert.equal(await page.text(), `<p>${"&lt;tea&gt; ".repeat(500)}</p>`);
    assert.equal(await text("/hono/events"), "data: one\n\ndata: two\n\n");
  });

  test("signs cookies, checks a password, and keeps its context across a timer", async () => {
    const [cookie] = (await server.fetch("/hono/sign-in")).headers.get("set-cookie").split(";");
    assert.equal(await text("/hono/who", { headers: { cookie } }), "ann");
    assert.equal(await text("/hono/who", { headers: { cookie: cookie.replace("ann", "bob") } }), "false");
    assert.equal((await server.fetch("/hono/admin")).status, 401);
    assert.equal(await text("/hono/admin", { headers: { authorization: `Basic ${btoa("ann:tea")}` } }), "welcome");
    assert.equal(await text("/hono/id", { headers: { "x-request-id": "r1" } }), "r1");
  });

  test("times out, and turns its exceptions into responses", async () => {
    assert.equal((await server.fetch("/hono/slow")).status, 504);
    assert.equal(await text("/hono/teapot"), "short and stout");
  });
});

describe("the rest of the app", () => {
  test("it calls and messages an actor", async () => {
    assert.equal(await json("/reach/note", post("tea")), 1);
    await server.settle();
    assert.deepEqual(await notes("a"), ["tea", "hello tea"]);
  });

  test("a token that it issues names its user, as a bearer token and as a cookie", async () => {
    const refused = await server.fetch("/reach/me");
    assert.deepEqual([refused.status, refused.headers.get("www-authenticate")], [401, "Bearer"]);
    const { token, cookie, user } = await json("/reach/token", post());
    for (const headers of [{ authorization: `Bearer ${token}` }, { cookie: cookie.split(";")[0] }]) {
      const { id, subject, claims } = await json("/reach/me", { headers });
      assert.deepEqual([id, subject, claims.plan, claims.exp - claims.iat], [user, "ann", "gold", 60]);
    }
    const bob = await server.user("bob", { claims: { plan: "tin" } });
    const seen = await json("/reach/me", {}, bob);
    assert.deepEqual([seen.id, seen.claims.plan], [bob.id, "tin"]);
  });

  test("it starts a run, approves for its user, and gets the typed result", async () => {
    assert.equal(await json("/reach/runs/to-the-end", post(), await server.user("ann")), "2");
  });

  test("a run, its feed and its approval are only its user's", async () => {
    const ann = await server.user("ann");
    const bob = await server.user("bob");
    const start = (user) => json("/reach/runs", post(null, { "idempotency-key": "k" }), user);
    const id = await start(ann);
    assert.equal(await start(ann), id);
    const approval = await server.getRun(id).approval();
    assert.deepEqual(await json("/reach/approvals", {}, bob), []);
    for (const [method, path] of [
      ["GET", `/reach/runs/${id}`],
      ["GET", `/reach/runs/${id}/feed`],
      ["DELETE", `/reach/runs/${id}`],
      ["POST", `/reach/approvals/${approval.id}/reject`],
    ]) {
      assert.equal((await bob.fetch(path, { method })).status, 404, `${method} ${path}`);
    }
    const [asked] = await json("/reach/approvals", {}, ann);
    assert.deepEqual([asked.id, asked.run, asked.reason], [approval.id, id, "May I?"]);
    await ann.fetch(`/reach/approvals/${asked.id}/reject`, post());
    assert.equal(await server.getRun(id).result(), 0);
    const feed = await ann.fetch(`/reach/runs/${id}/feed`);
    assert.equal(feed.headers.get("x-middleware"), "ran");
    assert.match(await feed.text(), /"threadId":"t1"[\s\S]*RUN_FINISHED/);

    const other = await start(bob);
    await bob.fetch(`/reach/runs/${other}`, { method: "DELETE" });
    await assert.rejects(server.getRun(other).result(), { code: "cancelled" });
  });

  test("it hands a WebSocket over to an actor", async () => {
    const key = btoa("sixteen bytes ok");
    const headers = { connection: "upgrade", upgrade: "websocket", "sec-websocket-key": key };
    const outgoing = raw("/reach/socket", { headers: { ...headers, "sec-websocket-version": "13" } }).end();
    const refused = once(outgoing, "response").then(([{ statusCode }]) => assert.fail(`status ${statusCode}`));
    const [, socket, head] = await Promise.race([once(outgoing, "upgrade"), refused]);
    const [frame] = head.length > 0 ? [head] : await once(socket, "data");
    socket.destroy();
    assert.deepEqual(JSON.parse(frame.subarray(2)), { nick: "ann", claims: { seat: 3 } });
  });

  test("a chat asks before a tool is called, and keeps its history", async () => {
    const shred = { tool_calls: [{ name: "shred", arguments: {} }] };
    await server.model("main").script(shred, "Kept.", "Again.");
    const ann = await server.user("ann");
    const asked = await ann.chat("Shred it.", { path: "/reach/chat" });
    assert.deepEqual(asked.confirmations, [{ name: "shred", arguments: {} }]);
    assert.equal((await asked.decline()).text, "Kept.");
    assert.equal((await ann.chat("Once more.", { path: "/reach/chat" })).text, "Again.");
    const { messages } = (await server.model("main").requests()).at(-1);
    const said = messages.filter(({ role, text }) => role !== "tool" && text).map(({ text }) => text);
    assert.deepEqual(said, ["Be kind.", "Shred it.", "Kept.", "Once more."]);
  });

  test("a chat can be answered by the AI SDK itself", async () => {
    await server.model("main").script("First.", "Second.");
    const cat = await server.user("cat");
    assert.equal((await cat.chat("One", { path: "/reach/library" })).text, "First.");
    const answer = await cat.chat("Two", { path: "/reach/library" });
    assert.equal(answer.text, "Second.");
    const { messages } = (await server.model("main").requests()).at(-1);
    assert.deepEqual(
      messages.map(({ text }) => text),
      ["One", "First.", "Two"],
    );
    await server.getRun(answer.run).result();
    await server.getRun(answer.run).replay();
  });
});
