import assert from "node:assert/strict";
import { test } from "node:test";
import { serve } from "torpor-sdk/testing";

const DAY_MS = 24 * 60 * 60 * 1000;

const call = (name, args) => ({ tool_calls: [{ name, arguments: args }] });
const get = async (user, path) => (await user.fetch(path)).json();

test("a visitor gets the page and a token, and cannot chat without that", async (t) => {
  const server = await serve({ models: { main: [call("add", { a: 2, b: 3 }), "It is 5."] } });
  t.after(server.stop);

  assert.match(await (await server.fetch("/")).text(), /<title>Fern/);
  await assert.rejects(server.chat("Hi"), { status: 401 });
  const { token } = await (await server.fetch("/api/guest", { method: "POST" })).json();
  const response = await server.fetch("/api/chat", {
    method: "POST",
    headers: { authorization: `Bearer ${token}` },
    body: JSON.stringify({ id: "c", messages: [{ id: "m", role: "user", parts: [{ type: "text", text: "2 + 3?" }] }] }),
  });
  assert.equal(response.headers.get("x-vercel-ai-ui-message-stream"), "v1");
  assert.match(await response.text(), /"output":5\b/);
});

test("it finds a fact by other forms of its words, in another chat, and only for that customer", async (t) => {
  const recall = call("recall", { query: 'what does she "drink" (OR not)?' });
  const main = [
    call("remember", { fact: "Drinks only rooibos" }),
    call("remember", { fact: "Lives in Leeds" }),
    "Noted.",
    recall,
    "Try rooibos.",
    recall,
    "What do you like?",
  ];
  const server = await serve({ models: { main } });
  t.after(server.stop);
  const ann = await server.user("ann");
  const bob = await server.user("bob");

  await ann.chat("I live in Leeds, and drink only rooibos.");
  await server.restart();
  await ann.chat("What should I buy?", { id: "later" });
  await bob.chat("What should I buy?");

  const requests = await server.model("main").requests();
  assert.equal(requests[4].messages.at(-1).text, '["Drinks only rooibos"]');
  assert.equal(requests[6].messages.at(-1).text, "[]");
});

test("a refund waits for the customer, is made once, and is followed up daily until that is settled", async (t) => {
  const refund = call("refund", { order: "A-1001" });
  const main = [refund, "Refunded.", refund, "It was refunded before.", call("close-case", { id: 1 }), "Good."];
  const server = await serve({ clock: "manual", models: { main } });
  t.after(server.stop);
  const ann = await server.user("ann");
  const status = async () => (await get(ann, "/api/account")).orders[0].status;
  const followUps = async () =>
    JSON.stringify(await get(ann, "/api/chat/main/messages")).split("checking in").length - 1;

  const asked = await ann.chat("My teapot is cracked.");
  assert.deepEqual(asked.confirmations, [{ name: "refund", arguments: { order: "A-1001" } }]);
  assert.equal(await status(), "delivered");
  assert.equal((await asked.confirm()).text, "Refunded.");
  assert.equal(await status(), "refunded");

  await (await ann.chat("Refund it again.")).confirm();
  const requests = await server.model("main").requests();
  assert.match(requests[3].messages.at(-1).text, /refunded already/);

  await server.advance(DAY_MS);
  assert.equal(await followUps(), 1);
  await server.advance(DAY_MS);
  assert.equal(await followUps(), 2);
  await ann.chat("The money is here.");
  await server.advance(2 * DAY_MS);
  assert.equal(await followUps(), 2);
});
