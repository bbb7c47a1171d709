// The example `support`, whose page uses the AI SDK's own `useChat`.

import assert from "node:assert/strict";
import { newTab } from "./harness/browser.js";
import { Dictation } from "./harness/mock.js";
import { eventually } from "./harness/server.js";
import { browser, inTab, mock, server, setUp } from "./harness/suite.js";

/** @typedef {import("playwright-core").Page} Page */

setUp({ apps: ["examples/support"] });

/** What a request that is cut off leaves in the console. */
const CUT_OFF = /net::ERR_/;

/** @param {Page} page @param {string} name */
const button = (page, name) => page.getByRole("button", { name, exact: true });
/** @param {Page} page */
const idle = (page) => button(page, "Send").waitFor();

/** @param {Page} page @param {string} text */
async function ask(page, text) {
  if (!page.url().startsWith(server.webUrl)) await page.goto(server.webUrl);
  await page.getByLabel("Message").fill(text);
  await button(page, "Send").click();
}

/** Waits until the chat has exactly these texts and tool calls. @param {Page} page @param {string[]} expected */
async function shows(page, ...expected) {
  const parts = page.getByRole("log").locator(".text, .tool summary, .confirmation h3");
  const isShown = async () => JSON.stringify(await parts.allTextContents()) === JSON.stringify(expected);
  await eventually(isShown).catch(async () => assert.deepEqual(await parts.allTextContents(), expected));
}

/** The chat has ended so, and is the same after a reload. @param {Page} page @param {string[]} expected */
async function endsAs(page, ...expected) {
  await shows(page, ...expected);
  await idle(page);
  await shows(page, ...expected);
  await page.reload();
  await shows(page, ...expected);
  await idle(page);
}

/** @param {Page} page @param {string} id @param {string} status */
const seesOrder = (page, id, status) =>
  page.getByRole("listitem").filter({ hasText: id }).getByText(status, { exact: true }).waitFor();

inTab("a tool call shows, and then the answer as the model writes it", async (page) => {
  const answer = new Dictation();
  const prompt = mock.script("What is 2 + 3?", { add: { a: 2, b: 3 } }, answer);
  await ask(page, prompt);
  await answer.say("It is");
  await shows(page, prompt, "Adding done", "It is");
  await page.getByText("Adding").click();
  await page.getByText('add({"a":2,"b":3}) → 5').waitFor();
  await answer.say(" five,");
  await shows(page, prompt, "Adding done", "It is five,");
  await answer.end(" café ☕.");
  await endsAs(page, prompt, "Adding done", "It is five, café ☕.");
});

inTab("a reload in mid-answer goes on, with what the model wrote meanwhile", async (page) => {
  const answer = new Dictation();
  const prompt = mock.script("Count to four.", { orders: {} }, answer);
  await ask(page, prompt);
  await answer.say("One, ");
  await shows(page, prompt, "Looking up your orders done", "One, ");
  await page.goto("about:blank");
  await answer.say("two, ");
  await page.goto(server.webUrl);
  await shows(page, prompt, "Looking up your orders done", "One, two, ");
  await page.reload();
  await answer.say("three, ");
  await shows(page, prompt, "Looking up your orders done", "One, two, three, ");
  await answer.end("four.");
  await endsAs(page, prompt, "Looking up your orders done", "One, two, three, four.");
  assert.equal(answer.requests, 1);
});

inTab(
  "after kill -9 in mid-answer the open page gets one whole answer, and no tool is called again",
  async (page) => {
    const answer = new Dictation();
    const prompt = mock.script("I like oolong.", { remember: { fact: "Likes oolong" } }, answer);
    await ask(page, prompt);
    await answer.say("I have noted");
    await shows(page, prompt, "Making a note done", "I have noted");
    await server.kill();
    await page.getByText("Reconnecting").waitFor();
    await server.restart();
    // The model is asked again, and need not say the same.
    await eventually(async () => answer.requests === 2);
    await answer.say("Noted: ");
    await shows(page, prompt, "Making a note done", "Noted: ");
    await answer.end("oolong.");
    await endsAs(page, prompt, "Making a note done", "Noted: oolong.");
    assert.deepEqual((await (await requestAs(page, "GET", "/api/account")).json()).memories, ["Likes oolong"]);
  },
  CUT_OFF,
);

inTab("stop ends the model's call, and the partial text stays for the page and the model", async (page) => {
  const answer = new Dictation();
  const prompt = mock.script("Tell me all about tea.", answer, "Gladly.");
  await ask(page, prompt);
  await answer.say("Tea was first");
  await shows(page, prompt, "Tea was first");
  await button(page, "Stop").click();
  await eventually(async () => !answer.isOpen);
  await endsAs(page, prompt, "Tea was first");
  await ask(page, "Be brief.");
  await endsAs(page, prompt, "Tea was first", "Be brief.", "Gladly.");
  assert.deepEqual(
    mock.lastMessages.slice(1).map(({ content }) => content),
    [prompt, "Tea was first", "Be brief."],
  );
});

inTab("a confirmation resumes the run, also after a reload and kill -9", async (page) => {
  const answer = new Dictation();
  const prompt = mock.script("Refund my teapot.", { refund: { order: "A-1001" } }, answer);
  await ask(page, prompt);
  await endsAs(page, prompt, "Refund order A-1001?");
  await seesOrder(page, "A-1001", "delivered");
  await server.kill();
  await server.restart();
  await button(page, "Confirm").click();
  await answer.say("It is on");
  await shows(page, prompt, "Refund done", "It is on");
  await answer.end(" its way.");
  await seesOrder(page, "A-1001", "refunded");
  await endsAs(page, prompt, "Refund done", "It is on its way.");
});

inTab("a call that the user declines is not made", async (page) => {
  const prompt = mock.script("Refund my sencha.", { refund: { order: "A-1002" } }, "As you wish.");
  await ask(page, prompt);
  await button(page, "Decline").click();
  await endsAs(page, prompt, "Refund declined", "As you wish.");
  await seesOrder(page, "A-1002", "delivered");
});

inTab("without a model the page says how to set one up, and can then try again", async (page) => {
  const help = page.getByRole("region", { name: "Set-up" });
  await page.goto(server.webUrl);
  await help.getByText("ollama pull").waitFor();
  const prompt = mock.script("Hello?", "Hello!");
  mock.refused.add("/model/chat/completions");
  try {
    await ask(page, prompt);
    await page.getByRole("alert").waitFor();
    await help.getByText("MODEL_KEY").waitFor();
  } finally {
    mock.refused.clear();
  }
  await button(page, "Try again").click();
  await endsAs(page, prompt, "Hello!");
});

/** A request with the token of a page's guest. @param {Page} page @param {string} method @param {string} path @param {unknown} [body] */
async function requestAs(page, method, path, body) {
  const token = await page.evaluate(() => localStorage.getItem("support.token"));
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
  return fetch(server.webUrl + path, { method, headers, body: JSON.stringify(body) });
}

inTab("a user sees and changes nothing of another's, even with all of the other's ids", async (ann) => {
  const secret = "Ann's door code is 4711";
  const turns = [{ remember: { fact: secret } }, { refund: { order: "A-1003" } }, "Done, Ann."];
  const prompt = mock.script(`${secret}. Refund my cups.`, ...turns);
  await ask(ann, prompt);
  await shows(ann, prompt, "Making a note done", "Refund order A-1003?");
  const [question] = await (await requestAs(ann, "GET", "/api/chat/main/messages")).json();
  const [{ id: approval, run, user }] = (await server.get("support/approvals")).items;

  const { page: bob, faults } = await newTab(browser, server.webUrl);
  const search = mock.script("What is the door code?", { recall: { query: "door code" } }, "I do not know.");
  await ask(bob, search);
  await endsAs(bob, search, "Searching my notes done", "I do not know.");
  assert.equal(mock.lastMessages.at(-1)?.content, "[]");

  const decision = { type: "tool-refund", toolCallId: "call-1-0", input: { order: "A-1003" } };
  const parts = [{ ...decision, state: "approval-responded", approval: { id: approval, approved: true } }];
  for (const id of ["main", run, approval, question.id, user, `../${user}/main`]) {
    const chat = `/api/chat/${encodeURIComponent(id)}`;
    for (const path of [`${chat}/messages`, `${chat}/stream?message=${question.id}`, `${chat}/stream?message=${run}`]) {
      assert.doesNotMatch(await (await requestAs(bob, "GET", path)).text(), /4711|A-1003/, path);
    }
    const decided = await requestAs(bob, "POST", "/api/chat", {
      id,
      messages: [{ id: run, role: "assistant", parts }],
    });
    assert.ok([400, 404].includes(decided.status), `${id}: ${decided.status}`);
    await requestAs(bob, "POST", `${chat}/stop`);
    await requestAs(bob, "DELETE", `${chat}/messages`);
  }
  assert.deepEqual((await (await requestAs(bob, "GET", "/api/account")).json()).memories, []);
  const token = await bob.evaluate(() => localStorage.getItem("support.token"));
  const operator = await fetch(`${server.url}/v1/apps/support/runs/${run}`, {
    headers: { authorization: `Bearer ${token}` },
  });
  assert.equal(operator.status, 401);
  assert.equal((await fetch(`${server.webUrl}/api/chat/main/messages`)).status, 401);
  await bob.context().close();
  assert.deepEqual(faults, []);

  await endsAs(ann, prompt, "Making a note done", "Refund order A-1003?");
  await seesOrder(ann, "A-1003", "shipped");
  await button(ann, "Confirm").click();
  await endsAs(ann, prompt, "Making a note done", "Refund done", "Done, Ann.");
});
