// The controls act on what was meant, and show the state that is in effect.

import assert from "node:assert/strict";
import { afterEach } from "node:test";
import { confirm, press, visit } from "./harness/browser.js";
import { eventually } from "./harness/server.js";
import { attempt, inTab, open, sees, seesInDialog, seesToast, server, setUp } from "./harness/suite.js";

/** @typedef {import("playwright-core").Page} Page */

setUp({
  apps: ["examples/pipeline"],
  prepare: async () => {
    await server.redeploy("pipeline", (manifest) => `${manifest}\nrequire_approval = ["fetch"]`);
    await start();
  },
});

const start = () => server.post("pipeline/actors/worker/a/runs/steps?wait=60s", { steps: 1 });
/** @param {Record<string, unknown>} patch */
const set = (patch) => server.request("PATCH", "pipeline/settings", patch);
/** @param {Page} page @param {string} name @param {boolean} checked */
const toggle = (page, name, checked) => page.getByRole("switch", { name, checked, exact: true });
/** @param {Page} page @param {string} name */
const cellOf = (page, name) => page.getByRole("cell").filter({ has: toggle(page, name, true) });

afterEach(() =>
  set({
    kill_switch: null,
    paused: null,
    halted: null,
    require_approval: null,
    max_parallel_runs: null,
    retention: null,
  }),
);

inTab(
  "killing an actor under a badly pasted name says that there is none, and which was meant",
  async (page) => {
    await open(page, "apps/pipeline/controls");
    await press(page, "Restrict an actor");
    for (const name of ["a ", "worker/a"]) {
      await page.getByLabel("Name").fill(name);
      await attempt(page, "Turn on");
      await seesInDialog(page, `has no actor named "${name}"; did you mean "a"?`);
    }
    assert.deepEqual((await server.get("pipeline/settings")).kill_switch, []);
    await page.getByLabel("Name").fill("a");
    await confirm(page, "Turn on");
    await seesToast(page, "Kill switch is on for worker/a.");
    await assert.rejects(start, /kill_switch_active/);
  },
  /status of 404/,
);

inTab("a handler's approval shows as on when the manifest or its class asks for it", async (page) => {
  await open(page, "apps/pipeline/controls");
  await cellOf(page, "Approval for worker/fetch").getByText("by the manifest").waitFor();
  await toggle(page, "Approval for worker/fetch", true).click();
  await seesInDialog(page, "It is on because of the manifest");
  await confirm(page, "Close");

  await toggle(page, "Approval for worker/steps", false).waitFor();
  await toggle(page, "Approval for worker", false).click();
  await confirm(page, "Turn on");
  await cellOf(page, "Approval for worker/steps").getByText("by its class").waitFor();
  await toggle(page, "Approval for worker", true).click();
  await confirm(page, "Turn off");
  await seesToast(page, "Approval stays on for worker/fetch.");
  await toggle(page, "Approval for worker/steps", false).waitFor();
});

inTab("lifting one of two kill switches says that the other holds", async (page) => {
  await set({ kill_switch: ["worker", "worker/a"] });
  await open(page, "apps/pipeline/controls");
  await cellOf(page, "Kill switch for worker/a").getByText("also by its class").waitFor();
  await toggle(page, "Kill switch for worker", true).click();
  await seesInDialog(page, "Kill switch stays on for worker/a.");
  await confirm(page, "Back");

  await toggle(page, "Kill switch for worker/a", true).click();
  await seesInDialog(page, "because of its class");
  await confirm(page, "Turn off");
  await seesToast(page, "Kill switch stays on for worker/a, because of its class.");
  await assert.rejects(start, /kill_switch_active/);
});

inTab("a class and the whole app are halted, and each page says so until both halts have ended", async (page) => {
  const call = () => server.post("pipeline/actors/worker/a/call/news");
  await open(page, "apps/pipeline/controls");
  await toggle(page, "Halt for worker", false).click();
  await confirm(page, "Turn on");
  await assert.rejects(call, /halted/);
  await toggle(page, "Halt for the whole app", false).click();
  await confirm(page, "Turn on");
  await toggle(page, "Halt for the whole app", true).waitFor();
  await toggle(page, "Halt for worker", true).click();
  await confirm(page, "Turn off");
  await seesToast(page, "Halt stays on for worker, because of the whole app.");
  await cellOf(page, "Halt for worker").getByText("by the whole app", { exact: true }).waitFor();

  await visit(page, "apps/pipeline/runs");
  await sees(page, "Halted: the whole app");
  await page.getByRole("main").getByRole("link", { name: "Controls" }).click();
  await toggle(page, "Halt for the whole app", true).click();
  await confirm(page, "Turn off");
  await page.getByText("Halted:").waitFor({ state: "detached" });
  await call();
});

inTab("resuming a run that a setting holds says that it is still held", async (page) => {
  await set({ paused: ["worker"] });
  const { id } = await server.post("pipeline/actors/worker/a/runs/steps", { steps: 1 });
  await server.post(`pipeline/runs/${id}/pause`);
  await open(page, `apps/pipeline/runs/${id}`);
  await sees(page, "A setting holds this run");
  await press(page, "Resume");
  await seesToast(page, "a setting still holds the run");
  await set({ paused: null });
  await server.runOnce("pipeline", id);
});

inTab("a run that waits for room says which setting holds it", async (page) => {
  await set({ paused: ["worker"], max_parallel_runs: 0 });
  const { id } = await server.post("pipeline/actors/worker/a/runs/steps", { steps: 1 });
  await set({ paused: null });
  await open(page, `apps/pipeline/runs/${id}`);
  await sees(page, "fewer active runs than the most parallel runs");
  await set({ max_parallel_runs: null });
  await server.runOnce("pipeline", id);
});

inTab("a retention is saved only after its length in words, and what will go, are confirmed", async (page) => {
  const { items: runs } = await server.get("pipeline/runs");
  await eventually(async () => (await server.get("pipeline/prune?retention=1s")).runs === runs.length);
  await open(page, "apps/pipeline/controls");
  /** @param {string} retention */
  async function propose(retention) {
    await press(page, "Edit");
    await page.getByLabel("Retention").fill(retention);
    await confirm(page, "Save");
  }
  await propose("6m");
  await seesInDialog(page, "Keep ended runs for 6 minutes");
  await confirm(page, "Back");
  assert.equal((await server.get("pipeline/settings")).retention, null);

  await propose("1s");
  assert.equal(
    await page.locator("dialog .facts > div", { hasText: "Runs that go" }).locator("dd").innerText(),
    `${runs.length}`,
  );
  assert.equal((await server.get("pipeline/runs")).items.length, runs.length);
  await confirm(page, "Save and remove");
  await visit(page, "apps/pipeline/runs");
  await sees(page, "No runs yet");
});
