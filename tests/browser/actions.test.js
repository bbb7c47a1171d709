// A dialog does what it shows, once.

import assert from "node:assert/strict";
import { confirm, press } from "./harness/browser.js";
import { attempt, inTab, open, sees, seesInDialog, seesStatus, server, setUp } from "./harness/suite.js";

/** @typedef {import("playwright-core").Page} Page */

const SCHEDULE = `
[schedules.nightly]
cron = "0 0 1 1 *"
start = "worker/steps"
payload.steps = 3
`;

setUp({
  apps: ["examples/pipeline", "examples/orders", "examples/sessions"],
  prepare: () => server.redeploy("pipeline", (manifest) => manifest + SCHEDULE),
});

/**
 * Presses a dialog's button, and loses the answer once the server has acted.
 * @param {Page} page @param {string} name
 */
async function loseAnswer(page, name) {
  await page.route("**/v1/apps/**", async (route) => {
    if (route.request().method() !== "POST") return route.fallback();
    assert.ok((await route.fetch()).ok());
    return route.abort();
  });
  await attempt(page, name);
  await seesInDialog(page, "The server does not answer");
  await page.unroute("**/v1/apps/**");
}

/** @param {Page} page @param {string} name */
async function pressTwice(page, name) {
  await loseAnswer(page, name);
  await confirm(page, name);
}

/** @param {Page} page @param {string} target @param {string} name @param {unknown} body */
async function fill(page, target, name, body) {
  const dialog = page.getByRole("dialog");
  await dialog.getByRole("combobox").first().selectOption(target);
  await dialog.getByLabel("Actor's name").fill(name);
  await dialog.getByLabel("as JSON").fill(JSON.stringify(body));
}

/** @param {string} name @returns {Promise<Wire.RunInfo[]>} */
const runsOf = async (name) => (await server.get(`pipeline/actors/worker/${name}/runs`)).items;
/** @param {string} name */
const ordersOf = async (name) => (await server.get(`orders/actors/order/${name}/events?kind=order.placed`)).items;

inTab(
  "a start whose answer was lost is made once, and so is its restart",
  async (page) => {
    await open(page, "apps/pipeline/runs");
    await press(page, "Start a run");
    await fill(page, "worker/steps", "started", { steps: 1 });
    await pressTwice(page, "Start");
    await seesStatus(page, "Completed");
    assert.equal((await runsOf("started")).length, 1);

    await press(page, "Restart");
    await pressTwice(page, "Restart");
    assert.equal((await runsOf("started")).length, 2);
  },
  /ERR_FAILED/,
);

inTab(
  "a fork whose answer was lost is made once",
  async (page) => {
    const { id } = await server.post("pipeline/actors/worker/forked/runs/steps?wait=60s", { steps: 2 });
    await open(page, `apps/pipeline/runs/${id}`);
    await page.locator(".timeline summary").nth(1).click();
    await press(page, "Fork from here");
    await pressTwice(page, "Fork");
    assert.equal((await runsOf("forked")).length, 2);
  },
  /ERR_FAILED/,
);

inTab(
  "a call whose answer was lost is made once, and a new dialog makes a new one",
  async (page) => {
    await open(page, "apps/orders/actors");
    for (const expected of [1, 2]) {
      await press(page, "Call a method");
      await fill(page, "order/place", "called", { cents: 5 });
      await pressTwice(page, "Call");
      await confirm(page, "Close");
      assert.equal((await ordersOf("called")).length, expected);
    }
  },
  /ERR_FAILED/,
);

inTab(
  "a signal whose answer was lost is sent once",
  async (page) => {
    const input = { signal: "go", timeouts_ms: [600_000, 600_000] };
    const { id } = await server.post("pipeline/actors/worker/signalled/runs/wait", input);
    await open(page, `apps/pipeline/runs/${id}`);
    await sees(page, "waits for signal go");
    await press(page, "Signal");
    await page.getByLabel("Payload").fill("1");
    await pressTwice(page, "Send");
    await server.post(`pipeline/runs/${id}/signals/go`, 2);
    assert.deepEqual((await server.runOnce("pipeline", id)).output, [1, 2]);
  },
  /ERR_FAILED/,
);

inTab(
  "a schedule that is fired by hand shows and sends its own payload, once",
  async (page) => {
    await open(page, "apps/pipeline/deployments");
    await sees(page, '{"steps":3}');
    await press(page, "Fire");
    assert.deepEqual(JSON.parse(await page.getByLabel("Payload").inputValue()), { steps: 3 });
    await pressTwice(page, "Fire");
    const runs = await runsOf("default");
    assert.equal(runs.length, 1);
    assert.equal((await server.runOnce("pipeline", runs[0].id)).output, 3);
  },
  /ERR_FAILED/,
);

inTab(
  "values that are changed after a lost answer are refused, however often they are sent",
  async (page) => {
    await open(page, "apps/orders/actors");
    await press(page, "Call a method");
    await fill(page, "order/place", "changed", { cents: 5 });
    await loseAnswer(page, "Call");
    await page.getByLabel("as JSON").fill('{"cents": 6}');
    for (let presses = 0; presses < 2; presses++) {
      const [answer] = await Promise.all([page.waitForResponse("**/call/place"), attempt(page, "Call")]);
      assert.equal(answer.status(), 422);
      await page.locator('dialog [aria-disabled="false"]').waitFor();
    }
    await seesInDialog(page, "The server got an earlier attempt");
    assert.equal((await ordersOf("changed")).length, 1);
  },
  /ERR_FAILED|status of 422/,
);

inTab(
  "a call that was refused can be made again in the same dialog",
  async (page) => {
    await open(page, "apps/sessions/actors");
    await press(page, "Call a method");
    await fill(page, "session/get", "refused", { key: "cart" });
    await attempt(page, "Call");
    await seesInDialog(page, "was never opened");
    await server.post("sessions/actors/session/refused/call/open", { user: "ann" });
    await confirm(page, "Call");
    await seesInDialog(page, "get returned");
  },
  /status of 422/,
);

inTab("no method or handler is chosen at first, and optional arguments are shown", async (page) => {
  await server.post("sessions/actors/session/kept/call/open", { user: "ann" });
  await open(page, "apps/sessions/actors/session/kept");
  await press(page, "Call a method");
  assert.equal(await page.getByRole("dialog").getByRole("combobox").inputValue(), "");
  await attempt(page, "Call");
  await page.locator("dialog select:invalid:focus").waitFor();
  assert.deepEqual((await server.get("sessions/actors/session/kept")).fields, { user: "ann" });

  await page.goto("/#/apps/pipeline/runs");
  await press(page, "Start a run");
  assert.equal(await page.getByRole("dialog").getByLabel("Handler").inputValue(), "");

  await page.goto("/#/apps/orders/actors");
  await press(page, "Call a method");
  await page.getByRole("dialog").getByRole("combobox").selectOption("order/place");
  assert.match(await page.getByRole("dialog").getByRole("listitem").innerText(), /^cents integer.*, optional/);
});

inTab("a badly pasted name makes no new actor", async (page) => {
  await open(page, "apps/orders/actors");
  await press(page, "Call a method");
  for (const name of ["pasted ", "order/pasted"]) {
    await fill(page, "order/place", name, {});
    await attempt(page, "Call");
    await seesInDialog(page, `The name "${name}" would be another actor than "pasted"`);
  }
  assert.doesNotMatch(JSON.stringify(await server.get("orders/actors")), /pasted/);
});

inTab(
  "an actor is erased only once its name is typed, and the audit page then hides that name",
  async (page) => {
    await open(page, "apps/pipeline/runs");
    await press(page, "Start a run");
    await fill(page, "worker/steps", "forgotten", { steps: 1 });
    await confirm(page, "Start");
    await seesStatus(page, "Completed");
    await open(page, "apps/pipeline/audit");
    await sees(page, "worker/forgotten");

    await open(page, "apps/pipeline/actors/worker/forgotten");
    await press(page, "Erase");
    const typed = page.getByRole("dialog").getByLabel("To confirm");
    await typed.fill("forgot");
    await attempt(page, "Erase the actor");
    await seesInDialog(page, "Nothing was removed");
    assert.equal((await runsOf("forgotten")).length, 1);
    await typed.fill("forgotten");
    await confirm(page, "Erase the actor");
    assert.equal((await runsOf("forgotten")).length, 0);
    await open(page, "apps/pipeline/audit");
    await sees(page, "[erased]");
  },
  // An actor that has only runs is not found, and one that is being erased is unavailable.
  /(404|503).*worker\/forgotten/,
);
