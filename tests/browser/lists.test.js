// Lists of what waits for a person: a click lands where it was aimed, and an all-clear is true.

import assert from "node:assert/strict";
import { confirm, press, visit } from "./harness/browser.js";
import { largeRefund } from "./harness/scene.js";
import { eventually } from "./harness/server.js";
import { inTab, mock, open, sees, seesInDialog, server, setUp } from "./harness/suite.js";

/** @typedef {import("playwright-core").Locator} Locator */

setUp({
  apps: ["examples/refunds", "examples/orders", "examples/pipeline", "tests/guests/probe"],
  prepare: async () => {
    await server.redeploy("probe", (manifest) => `${manifest}\n[actors.bell]\nretry = { attempts = 1 }`);
    await server.redeploy("pipeline", (manifest) => `${manifest}\nretry = { attempts = 1 }`);
  },
});

/** @param {Locator} element @returns {Promise<[number, number]>} */
async function middleOf(element) {
  const box = await element.boundingBox();
  assert.ok(box);
  return [box.x + box.width / 2, box.y + box.height / 2];
}

/** Places orders whose charges are refused. @param {string} order @param {number[]} amounts */
async function deadCharges(order, amounts) {
  mock.refused.add("/pay/charge");
  for (const cents of amounts) await server.post(`orders/actors/order/${order}/call/place`, { cents });
  await eventually(async () => (await deadIntentsOf(order)).length === amounts.length);
  mock.refused.clear();
}

/** @param {string} order */
async function deadIntentsOf(order) {
  /** @type {Wire.IntentInfoPage} */
  const { items } = await server.get(`orders/actors/order/${order}/intents`);
  return items.filter(({ status }) => status === "dead");
}

inTab("an approval that arrives does not move the one under the pointer, whose confirmation names it", async (page) => {
  const meant = await largeRefund(server, "porto", "meant");
  await open(page, "apps/refunds/approvals");
  const aim = await middleOf(page.getByRole("button", { name: "Approve" }));
  await page.mouse.move(...aim);
  const other = await largeRefund(server, "faro", "other");
  await sees(page, "It updates when you point elsewhere");
  await page.mouse.click(...aim);
  for (const text of ["desk/porto", meant.id, '"meant"']) await seesInDialog(page, text);
  await confirm(page, "Approve");

  assert.equal((await server.runOnce("refunds", meant.id)).outcome, "completed");
  assert.equal((await server.get(`refunds/runs/${other.id}`)).approval, other.approval);
  await sees(page, '"other"');
});

inTab("a row that goes is not replaced under the pointer, and the page catches up once that leaves", async (page) => {
  await deadCharges("going", [1, 2]);
  await open(page, "apps/orders/actors/order/going?tab=triggers");
  const first = page.getByRole("row").filter({ hasText: "charge #1" });
  await first.getByRole("button", { name: "Redrive" }).hover();
  await server.request("DELETE", "orders/actors/order/going/intents/1");
  await sees(page, "It updates when you point elsewhere");
  assert.equal(await first.count(), 1);
  await page.mouse.move(0, 0);
  await first.waitFor({ state: "detached" });
  assert.equal(await page.locator(".held").count(), 0);
});

inTab("a double click redrives one intent, and only after its confirmation", async (page) => {
  await deadCharges("double", [1, 2]);
  await open(page, "apps/orders/actors/order/double?tab=triggers");
  await page.getByRole("button", { name: "Redrive" }).first().dblclick({ delay: 100 });
  await seesInDialog(page, "charge #1");
  assert.equal((await deadIntentsOf("double")).length, 2);

  // The second click of a double click, as if the dialog's button had opened under it.
  await page.mouse.move(...(await middleOf(page.getByRole("dialog").getByRole("button", { name: "Redrive" }))));
  await page.mouse.down({ clickCount: 2 });
  await page.mouse.up({ clickCount: 2 });
  assert.equal(await page.locator('dialog [aria-disabled="false"]').count(), 1);
  await confirm(page, "Redrive");
  assert.deepEqual(
    (await deadIntentsOf("double")).map(({ id }) => id),
    [2],
  );
});

inTab("two dead intents of one order each show their id and input, also when one is discarded", async (page) => {
  await deadCharges("twins", [1111, 2222]);
  await open(page, "apps/orders/dead-letters");
  const rows = page.getByRole("row").filter({ hasText: "order/twins" });
  assert.match(await rows.nth(0).innerText(), /charge #1\s+{"cents":1111}/);
  assert.match(await rows.nth(1).innerText(), /charge #2\s+{"cents":2222}/);
  await rows.nth(1).getByRole("button", { name: "Discard" }).click();
  for (const text of ["order/twins", "charge #2", "2222"]) await seesInDialog(page, text);
  await confirm(page, "Discard");
  assert.deepEqual(
    (await deadIntentsOf("twins")).map(({ input }) => input),
    [{ cents: 1111 }],
  );
});

inTab("emptying the second page of approvals gives no all-clear", async (page) => {
  await server.request("PUT", "pipeline/settings/require_approval/worker");
  for (let number = 0; number < 51; number++) await server.post("pipeline/actors/worker/a/runs/steps", { steps: 1 });
  await server.request("DELETE", "pipeline/settings/require_approval/worker");
  await open(page, "apps/pipeline/approvals");
  await page.getByRole("link", { name: "Next page" }).click();
  await page.getByRole("link", { name: "First page" }).waitFor();
  await press(page, "Reject");
  await confirm(page, "Reject");
  await sees(page, "The first page may have more");
  assert.doesNotMatch(await page.getByRole("main").innerText(), /Nothing waits/);
});

inTab("emptying the second page of dead letters gives no all-clear", async (page) => {
  for (let number = 0; number < 11; number++) {
    await server.post(`pipeline/actors/worker/${number}/send/announce`, { topic: "", text: "to no topic" });
  }
  await eventually(async () => (await server.get("pipeline/dead-letters")).items.length === 11);
  await open(page, "apps/pipeline/dead-letters");
  await page.getByRole("link", { name: "Next page" }).click();
  await page.getByRole("link", { name: "First page" }).waitFor();
  await press(page, "Discard");
  await confirm(page, "Discard");
  await sees(page, "The first page may have more");
  assert.doesNotMatch(await page.getByRole("main").innerText(), /No dead letters/);
});

inTab("an emit that fits no subscription needs attention, and is redriven once it fits", async (page) => {
  const subscription = '\n[subscriptions.closing]\ntopic = "day/end"\nstart = "desk/close-day"\n';
  await server.redeploy("refunds", (manifest) => `${manifest}${subscription}schema.required = ["day"]`);
  await server.post("refunds/topics/day%2Fend/emit", {});
  await open(page, "apps/refunds/overview");
  await page.getByRole("link", { name: "1 topic has dead letters" }).click();
  await sees(page, "Messages to the topic day/end");
  await server.redeploy("refunds", (manifest) => manifest + subscription);
  await press(page, "Redrive");
  for (const text of ["day/end", "closing #1"]) await seesInDialog(page, text);
  await confirm(page, "Redrive");
  await sees(page, "No dead emits");
  await eventually(async () => (await server.get("refunds/runs?handler=close-day")).items.length === 1);
});

inTab("a dead run that is dismissed no longer needs attention", async (page) => {
  mock.refused.add("/pages/0");
  const { id } = await server.post("pipeline/actors/worker/failing/runs/fetch?wait=60s", { count: 1 });
  mock.refused.clear();
  await open(page, "apps/pipeline/overview");
  await sees(page, "1 failed run is not taken up");
  await visit(page, `apps/pipeline/runs/${id}`);
  await press(page, "Dismiss");
  for (const text of ["worker/failing", id]) await seesInDialog(page, text);
  await confirm(page, "Dismiss");
  await sees(page, "It is not listed as dead");
  await visit(page, "apps/pipeline/overview");
  assert.doesNotMatch(await page.getByRole("main").innerText(), /not taken up/);
});

inTab("a dead alarm needs attention, is listed, and can be redriven", async (page) => {
  await open(page, "apps/probe/overview");
  await sees(page, "Nothing needs you");
  await server.post("probe/actors/bell/cracked/call/arm", { ms: 0, failures: 99 });
  await sees(page, "1 alarm is dead");
  await server.post("probe/actors/bell/cracked/call/mend");
  await visit(page, "apps/probe/dead-letters");
  await sees(page, "attempt 1");
  await press(page, "Redrive");
  await seesInDialog(page, "bell/cracked");
  await confirm(page, "Redrive");
  await sees(page, "No dead alarms");
  await eventually(async () => (await server.get("probe/actors/bell/cracked")).fields.rings === 1);
});
