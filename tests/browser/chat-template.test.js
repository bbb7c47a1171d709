// The page of `torpor new --template chat`.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { Dictation } from "./harness/mock.js";
import { BINARY, eventually, ROOT } from "./harness/server.js";
import { inTab, mock, server, setUp } from "./harness/suite.js";

/** @typedef {import("playwright-core").Page} Page */

const APP = "target/browser/new-chat";
rmSync(join(ROOT, APP), { recursive: true, force: true });
execFileSync(BINARY, ["new", join(ROOT, APP), "--template=chat", "--lang=typescript"]);
setUp({ apps: [APP] });

/** @param {Page} page @param {string} name */
const button = (page, name) => page.getByRole("button", { name, exact: true });

/** @param {Page} page @param {string} text */
async function ask(page, text) {
  if (!page.url().startsWith(server.webUrl)) await page.goto(server.webUrl);
  await page.getByLabel("Message").fill(text);
  await button(page, "Send").click();
}

/** Waits until the chat has exactly these texts and tools' results. @param {Page} page @param {string[]} expected */
async function shows(page, ...expected) {
  const parts = page.getByRole("log").locator(".text, .result");
  const isShown = async () => JSON.stringify(await parts.allTextContents()) === JSON.stringify(expected);
  await eventually(isShown).catch(async () => assert.deepEqual(await parts.allTextContents(), expected));
}

inTab(
  "a queued message is answered in its place, across a reload and kill -9",
  async (page) => {
    const answer = new Dictation();
    const prompt = mock.script("Count.", answer, "You are welcome.");
    await ask(page, prompt);
    await answer.say("One, ");
    await ask(page, "Thanks.");
    await shows(page, prompt, "One, ", "Thanks.");
    await page.reload();
    await answer.say("two, ");
    await shows(page, prompt, "One, two, ", "Thanks.");

    await server.kill();
    await page.getByText("Reconnecting").waitFor();
    await server.restart();
    await eventually(async () => answer.requests === 2);
    await answer.end("1, 2, 3.");
    await shows(page, prompt, "1, 2, 3.", "Thanks.", "You are welcome.");
    await page.reload();
    await shows(page, prompt, "1, 2, 3.", "Thanks.", "You are welcome.");
  },
  /net::ERR_/,
);

inTab("a confirmation resumes the answer, and a stop keeps its text", async (page) => {
  const answer = new Dictation();
  const prompt = mock.script("Forget me.", { forget: {} }, answer);
  await ask(page, prompt);
  await page.getByText("forget {}").waitFor();
  await button(page, "Confirm").click();
  await answer.say("I have");
  await shows(page, prompt, "→ null", "I have");
  await button(page, "Stop").click();
  await page.getByText("Stopped.").waitFor();
  await page.reload();
  await shows(page, prompt, "→ null", "I have");
  const reloaded = page.waitForResponse(
    (response) => response.url().endsWith("/messages") && response.status() === 200,
  );
  await button(page, "New chat").click();
  assert.deepEqual(await (await reloaded).json(), []);
});

inTab("a file reaches the model, and is still shown after a reload", async (page) => {
  await page.goto(server.webUrl);
  const file = { name: "list.txt", mimeType: "text/plain", buffer: Buffer.from("oolong") };
  await page.getByLabel("Attach").setInputFiles(file);
  await ask(page, "Read this.");
  await page.locator(".assistant .text").waitFor();
  assert.match(JSON.stringify(mock.lastMessages), /list\.txt.*oolong/);
  await page.reload();
  await page.getByRole("log").getByText("list.txt").waitFor();
});

inTab("if no model answers, the page says how to set one up, and can try again", async (page) => {
  mock.refused.add("/model/chat/completions");
  const prompt = mock.script("Anyone there?", "Yes.");
  await ask(page, prompt);
  await page.getByText("TORPOR_SECRET_NEW_CHAT__MODEL_KEY").waitFor();
  mock.refused.clear();
  await button(page, "Try again").click();
  await shows(page, prompt, "Yes.");
  await page.reload();
  await shows(page, prompt, "Yes.");
});
