// What a session showed goes when it ends, and a dialog goes with its page.

import assert from "node:assert/strict";
import { press, visit } from "./harness/browser.js";
import { attempt, inTab, open, sees, server, setUp } from "./harness/suite.js";

/** @typedef {import("playwright-core").Page} Page */

setUp({
  apps: ["examples/pipeline"],
  prepare: () => server.post("pipeline/actors/worker/confidential/call/hear", { text: "confidential" }),
});

const ACTOR = "apps/pipeline/actors/worker/confidential";

/** @param {Page} page */
async function assertSignedOut(page) {
  assert.equal(await page.getByRole("heading", { name: "Sign in" }).count(), 1);
  assert.equal(await page.locator("dialog").count(), 0);
  assert.doesNotMatch(`${await page.title()} ${await page.locator("body").textContent()}`, /confidential/);
}

/** @param {Page} page */
async function chooseCall(page) {
  await press(page, "Call a method");
  await page.getByRole("dialog").getByRole("combobox").selectOption("worker/news");
}

inTab("signing out clears the page at once, though the server does not answer", async (page) => {
  await open(page, ACTOR);
  await page.route("**/v1/**", () => {});
  await page.getByRole("button", { name: "Sign out" }).click();
  await assertSignedOut(page);
});

inTab("a call that is under way is dropped at a sign-out, and shows nothing after it", async (page) => {
  await open(page, ACTOR);
  await page.route("**/call/news", () => {});
  await chooseCall(page);
  await attempt(page, "Call");
  await attempt(page, "Back");
  const dropped = page.waitForEvent("requestfailed", (request) => request.url().endsWith("/call/news"));
  await page.getByRole("button", { name: "Sign out" }).click();
  await dropped;
  await assertSignedOut(page);
  assert.equal(await page.locator("#toasts").textContent(), "");
});

inTab("the browser's Back closes a dialog, though the server does not answer", async (page) => {
  await open(page, "apps/pipeline/actors");
  await visit(page, ACTOR);
  await press(page, "Call a method");
  await page.route("**/v1/**", () => {});
  await page.goBack();
  await page.locator("dialog").waitFor({ state: "detached" });
});

inTab(
  "a revocation closes a dialog with the page",
  async (page) => {
    const { id, token } = await server.makeToken("pipeline", "sam", { role: "admin" });
    await open(page, ACTOR, token);
    await chooseCall(page);
    await server.request("DELETE", `pipeline/tokens/${id}`);
    await page.getByText("was revoked").waitFor();
    await assertSignedOut(page);
  },
  /status of 401/,
);

inTab(
  "a revocation is noticed on a page that was refused",
  async (page) => {
    const { id, token } = await server.makeToken("pipeline", "sam", { role: "admin" });
    await open(page, ACTOR, token);
    await page.goto("/#/apps/pipeline/nowhere");
    await sees(page, "no page at this address");
    await page.keyboard.press("/");
    await page.getByRole("dialog").waitFor();
    await server.request("DELETE", `pipeline/tokens/${id}`);
    await page.getByText("was revoked").waitFor();
    await assertSignedOut(page);
  },
  /status of 401/,
);
