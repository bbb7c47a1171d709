// The dashboard in a real browser, against a real server with the examples.

import assert from "node:assert/strict";
import { confirm, newTab, press, useToken, visit } from "./harness/browser.js";
import { held } from "./harness/mock.js";
import { largeRefund, setScene, threeNodes } from "./harness/scene.js";
import { browser, inTab, mock, open, sees, seesStatus, server, setUp } from "./harness/suite.js";

/** @typedef {import("playwright-core").Page} Page */

/** @type {Record<string, string>} */
let routes;

setUp({
  prepare: async () => {
    routes = await setScene(server, mock);
  },
});

/** @param {Page} page */
const shownRunId = (page) => page.url().split("/").at(-1) ?? "";

inTab("every page opens without an error, and fits a narrow window", async (page) => {
  await page.route("**/v1/cluster", (route) => route.fulfill({ json: threeNodes() }));
  await page.setViewportSize({ width: 390, height: 800 });
  await useToken(page, server.token);
  for (const [name, route] of Object.entries(routes)) {
    await visit(page, route);
    assert.doesNotMatch(await page.getByRole("main").innerText(), /undefined|NaN|\[object|Invalid Date/, name);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 390, name);
  }
  await page.getByRole("button", { name: "Menu" }).click();
  await page.getByRole("link", { name: "Apps" }).click();
  await page.getByRole("heading", { name: "Apps" }).waitFor();
});

inTab(
  "a shared link opens after signing in, and a revoked token is signed out",
  async (page) => {
    const { id, token } = await server.makeToken("refunds", "sam", { role: "viewer" });
    await page.goto(`/#/${routes["run-failed"]}`);
    await page.getByLabel("Token").fill("wrong");
    await press(page, "Sign in");
    await sees(page, "That token is wrong");
    await page.getByLabel("Token").fill(token);
    await press(page, "Sign in");
    await sees(page, "Failed at node pay");
    assert.deepEqual(await page.context().cookies(), []);

    await server.request("DELETE", `refunds/tokens/${id}`);
    await sees(page, "was revoked");
    assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
  },
  /status of 401/,
);

inTab("a run's cost rises while it is watched", async (page) => {
  const [second, third] = [held({ remember: { note: "5" } }), held("It is 5.")];
  const prompt = mock.script("Add 2 and 3.", { add: { a: 2, b: 3 } }, second.turn, third.turn);
  const { id } = await server.post("assistant/actors/assistant/bob/runs/chat", { prompt });
  await open(page, `apps/assistant/runs/${id}`);
  const cost = page.getByRole("group", { name: "Cost" });
  await cost.getByText("$0.0018").waitFor();
  await seesStatus(page, "Running");
  await page.locator(".facts > div", { hasText: "Last tool" }).getByText("add").waitFor();
  second.release();
  await cost.getByText("$0.0036").waitFor();
  third.release();
  await cost.getByText("$0.0054").waitFor();
  await seesStatus(page, "Completed");
  assert.deepEqual(await page.locator(".timeline .what strong").allInnerTexts(), [
    "started",
    "assistant/bob recall",
    "main",
    "main",
    "add",
    "main",
    "remember",
    "main",
    "submit",
    "completed",
  ]);
});

inTab("a reviewer approves a gate, and the flow goes on", async (page) => {
  const { id } = await largeRefund(server, "porto", "B-1");
  const { token } = await server.makeToken("refunds", "ann", { role: "reviewer" });
  await open(page, "apps/refunds/approvals", token);
  const request = page.getByRole("article").filter({ hasText: "B-1" });
  await request.getByRole("button", { name: "Approve" }).click();
  await page.getByLabel("Comment").fill("The photos agree");
  await confirm(page, "Approve");
  await request.waitFor({ state: "detached" });

  assert.deepEqual((await server.runOnce("refunds", id)).output, { refunded: true, message: null });
  await visit(page, `apps/refunds/runs/${id}`);
  await sees(page, "Approved by ann: The photos agree");
  await page.getByRole("link", { name: "review: gate · completed" }).waitFor();
  await page.getByRole("link", { name: "decline: step · skipped" }).waitFor();
});

inTab("the kill switch denies starts until it is flipped back", async (page) => {
  const start = () => server.post("pipeline/actors/worker/k/runs/steps?wait=60s", { steps: 1 });
  const name = "Kill switch for worker";
  await open(page, "apps/pipeline/controls");
  await page.getByRole("switch", { name, checked: false }).click();
  await confirm(page, "Turn on");
  await assert.rejects(start, /kill_switch_active/);
  await page.getByRole("switch", { name, checked: true }).click();
  await confirm(page, "Turn off");
  assert.equal((await start()).status, "completed");
});

inTab("a failed run is forked from a step, and does not repeat those before it", async (page) => {
  mock.refused.add("/pages/1");
  const { id } = await server.post("pipeline/actors/worker/f/runs/fetch?wait=60s", { count: 3 });
  mock.refused.clear();
  await open(page, `apps/pipeline/runs/${id}`);
  await seesStatus(page, "Failed");
  await page.locator(".timeline .bad", { hasText: "Step get" }).first().click();
  await press(page, "Fork from here");
  await confirm(page, "Fork");
  await seesStatus(page, "Completed");

  const fork = await server.runOnce("pipeline", shownRunId(page));
  assert.deepEqual([fork.origin, fork.output], [{ run: id, by: "fork" }, 3]);
  assert.deepEqual(
    mock.seen.filter((path) => path.startsWith("/pages/")),
    ["/pages/0", "/pages/1", "/pages/1", "/pages/2"],
  );
});

inTab("a failed flow is retried", async (page) => {
  await open(page, routes["run-failed"]);
  await press(page, "Retry");
  await confirm(page, "Retry");
  await seesStatus(page, "Completed");
  await page.getByRole("link", { name: "pay: step · completed" }).waitFor();
});

inTab(
  "a run is started, signalled and cancelled, and bad input is explained",
  async (page) => {
    await open(page, "apps/pipeline/runs");
    await press(page, "Start a run");
    await page.getByRole("dialog").getByLabel("Handler").selectOption("worker/wait");
    await page.getByLabel("Actor's name").fill("s");
    assert.deepEqual(JSON.parse(await page.getByLabel("Input").inputValue()), { signal: "", timeouts_ms: [] });
    await page.getByLabel("Input").fill('{"signal": 7, "timeouts_ms": []}');
    await page.getByRole("button", { name: "Start", exact: true }).click();
    await page.getByRole("alert").getByText("signal").first().waitFor();
    await page.getByLabel("Input").fill('{"signal": "go", "timeouts_ms": [600000, 600000]}');
    await confirm(page, "Start");

    await sees(page, "waits for signal go");
    await press(page, "Signal");
    await page.getByLabel("Payload").fill("9007199254740993");
    await confirm(page, "Send");
    await sees(page, "9007199254740993");
    await press(page, "Cancel");
    await confirm(page, "Cancel the run");
    await seesStatus(page, "Cancelled");
  },
  /status of 4\d\d.*runs\/wait/,
);

inTab("an actor named as a script shows as text, and can be called", async (page) => {
  const name = "<script>alert(1)</script>";
  const text = "<img src=x onerror=alert(2)>";
  const actor = `pipeline/actors/worker/${encodeURIComponent(name)}`;
  await server.post(`${actor}/call/hear`, { text });
  const { id } = await server.post(`${actor}/runs/wait`, { signal: "never", timeouts_ms: [600_000] });
  await useToken(page, server.token);
  for (const section of ["overview", "runs", `runs/${id}`, "world", "actors"]) {
    await visit(page, `apps/pipeline/${section}`);
    assert.ok((await page.getByRole("main").innerText()).includes(name), section);
    assert.equal(await page.locator("main script").count(), 0, section);
  }
  await page.getByRole("link", { name }).click();
  await page.getByRole("heading", { name }).waitFor();
  await sees(page, text);
  await press(page, "Call a method");
  await page.getByRole("dialog").getByRole("combobox").selectOption("worker/news");
  await confirm(page, "Call");
  await page.getByRole("dialog").getByText(text).waitFor();
  assert.equal(await page.locator("body script, main img, dialog img").count(), 0);
});

inTab(
  "the page's policy refuses markup from text",
  async (page) => {
    await open(page, "apps");
    await assert.rejects(
      page.evaluate(() => document.body.insertAdjacentHTML("beforeend", "<b></b>")),
      /TrustedHTML/,
    );
  },
  /TrustedHTML/,
);

inTab(
  "a viewer gets no controls",
  async (page) => {
    const reading = /^(Download|Save the head|Verify again)/;
    await page.goto("/");
    for (const app of ["refunds", "chat", "orders"]) {
      const { token } = await server.makeToken(app, "vic", { role: "viewer" });
      await page.getByLabel("Token").fill(token);
      await press(page, "Sign in");
      await page.getByRole("heading", { name: "Overview" }).waitFor();
      for (const route of Object.values(routes).filter((route) => route.startsWith(`apps/${app}/`))) {
        await visit(page, route);
        if (await page.locator(".timeline").count()) {
          await page.locator(".timeline summary").nth(1).click();
          await page.locator(".timeline .contents").waitFor();
        }
        const buttons = await page.locator("main button").allTextContents();
        assert.deepEqual(
          buttons.filter((label) => !reading.test(label)),
          [],
          route,
        );
      }
      assert.equal(await page.getByRole("link", { name: "Cluster" }).count(), 0);

      await page.evaluate(() => history.replaceState(null, "", "/"));
      await page.getByRole("button", { name: "Sign out" }).click();
    }
  },
  /status of 401/,
);

inTab("a token for one class gets the pages that it can read, and is denied nothing", async (page) => {
  const { token } = await server.makeToken("refunds", "kim", { role: "operator", class: "desk" });
  await open(page, "", token);
  const links = await page.getByRole("navigation", { name: "Pages" }).getByRole("link").allInnerTexts();
  assert.deepEqual(
    links.map((label) => label.split("\n")[0]),
    ["Runs", "Actors", "Approvals"],
  );
  for (const name of ["actors", "actor-runs", "approvals", "run-gated", "run-causes"]) await visit(page, routes[name]);
  await page.goto(`/#/${routes.audit}`);
  await sees(page, "This page needs the capability audit.read");
});

inTab("runs are filtered by policy's verdict, and show their incidents", async (page) => {
  const { id } = await server.post("refunds/actors/desk/oslo/runs/close-day");
  await open(page, routes.runs);
  await sees(page, "1 incident");
  await page.getByLabel("Verdict").selectOption("pause");
  await page.locator("tbody tr").nth(1).waitFor({ state: "detached" });
  await page
    .getByRole("row")
    .filter({ hasText: id.slice(0, 8) })
    .getByText("Held")
    .waitFor();
});

inTab("an update keeps the focus and what is being typed", async (page) => {
  await open(page, "apps/pipeline/runs?class=worker");
  await page.getByLabel("Job id").pressSequentially("ord");
  const { id } = await server.post("pipeline/actors/worker/t/runs/steps?job_id=order-17", { steps: 1 });
  await sees(page, id.slice(0, 8));
  await page.keyboard.type("er-17\n");
  await page.waitForURL(/class=worker&job_id=order-17$/);
  await page.locator("tbody tr").nth(1).waitFor({ state: "detached" });
  await sees(page, id.slice(0, 8));
});

inTab(
  "a page stays while the server does not answer, and catches up",
  async (page) => {
    await open(page, routes.audit);
    await page.route("**/v1/**", (route) => route.abort());
    await sees(page, "Not up to date");
    await sees(page, "verify");
    await page.unroute("**/v1/**");
    await page.getByRole("alert").waitFor({ state: "detached" });
  },
  /ERR_FAILED/,
);

inTab("the keyboard reaches pages, and finds a run by its job's id", async (page) => {
  const { id } = await server.post("pipeline/actors/worker/q/runs/steps?job_id=export-3&wait=60s", { steps: 1 });
  await open(page, "apps/pipeline/overview");
  await page.keyboard.type("gc");
  await page.getByRole("heading", { name: "Controls" }).waitFor();
  await page.keyboard.type("/export-3\n");
  await sees(page, id);
});

inTab("a budget and a dark launch are set, with the position that the server goes by", async (page) => {
  await open(page, routes.controls);
  await press(page, "Edit");
  await page.getByLabel("Ceiling").fill("12.50");
  await page.getByLabel("Most parallel runs").fill("40");
  await confirm(page, "Save");
  await sees(page, "$12.50 a month");
  await sees(page, "At most 40");

  const row = page.getByRole("row").filter({ hasText: "desk/refund" });
  await row.getByRole("button", { name: "Set" }).click();
  await page.getByText("Its position is 16.").waitFor();
  await page.getByLabel("Percentage").fill("16");
  await confirm(page, "Save");
  await row.getByText("Excluded").waitFor();
  await assert.rejects(largeRefund(server, "porto", "D-1"), /dark_launch_excluded/);
  await server.request("DELETE", "refunds/settings/dark_launch/refund");
});

inTab("dead work is redriven and discarded, and a version is rolled back", async (page) => {
  await open(page, routes["dead-intents"]);
  await press(page, "Redrive");
  await confirm(page, "Redrive");
  await sees(page, "No dead triggers");
  await visit(page, routes["dead-letters"]);
  await press(page, "Discard");
  await confirm(page, "Discard");
  await sees(page, "No dead letters");
  await visit(page, routes.deployments);
  await press(page, "Serve this version");
  await confirm(page, "Serve it");
  await sees(page, "Version 1 is being served");
});

inTab(
  "an actor that has stored nothing still shows its runs",
  async (page) => {
    await open(page, routes["run-gated"]);
    await page.getByRole("link", { name: "desk/berlin" }).click();
    await sees(page, "It has stored nothing");
    await sees(page, "Awaiting approval");
  },
  /status of 404/,
);

inTab("a long log shows its end, and the rest on request", async (page) => {
  const { id } = await server.post("pipeline/actors/worker/l/runs/steps?wait=60s", { steps: 520 });
  await open(page, `apps/pipeline/runs/${id}`);
  assert.equal(await page.locator(".timeline > li").count(), 500);
  await page.getByRole("link", { name: "earlier entries" }).click();
  await page.locator(".timeline").getByText("started").waitFor();
  assert.equal(await page.locator(".timeline > li").count(), 522);
});

inTab("the world draws runs that wait for each other", async (page) => {
  const run = { class: "desk", name: "x", status: "suspended", tool_calls: 0, current_tool: null, incidents: 1 };
  const waits = [
    ["a", "b"],
    ["b", "c"],
    ["c", "a"],
  ];
  const runs = waits.map(([id, other]) => ({ ...run, id, handler: id, waiting_on: [`run:${other}`] }));
  const edges = waits.map(([from, to]) => ({ kind: "blocked_by", from: `run:${from}`, to: `run:${to}`, label: null }));
  await page.route("**/v1/apps/refunds/world", (route) =>
    route.fulfill({ json: { runs, edges, pools: [], truncated: false } }),
  );
  await open(page, routes.world);
  assert.deepEqual([await page.locator(".node.bad").count(), await page.locator(".edge").count()], [3, 3]);
});

inTab("the cluster shows its nodes, and the shards without an owner", async (page) => {
  await open(page, "cluster");
  await sees(page, "This server is alone");
  await page.getByRole("group", { name: "Shards owned" }).getByText("256", { exact: true }).waitFor();
  await page.route("**/v1/cluster", (route) => route.fulfill({ json: threeNodes() }));
  await sees(page, "No owner for 4 shards");
  await page.getByRole("row").filter({ hasText: "west" }).getByText("Leaving").waitFor();
});

inTab("the chat example's page joins its room once, talks, and scrolls to the newest line", async (page) => {
  let sockets = 0;
  page.on("websocket", () => sockets++);
  await page.setViewportSize({ width: 400, height: 300 });
  await page.goto(server.webUrl.replace("127.0.0.1", "chat.localhost"));
  await page.getByLabel("Your name").fill("cleo");
  await page.getByRole("button", { name: "Join" }).evaluate((/** @type {HTMLElement} */ button) => {
    button.click();
    button.click();
  });
  await page.getByText("ann Good morning").waitFor();
  await page.getByLabel("Message").fill("Hello");
  await page.getByRole("button", { name: "Send" }).click();
  await page.getByText("cleo Hello").waitFor();
  assert.equal(sockets, 1);

  await server.post("chat/actors/room/lobby/call/say", { name: "ann", text: "Welcome! ".repeat(100) });
  await page.getByText("ann Welcome!").waitFor();
  const { above, below } = await page.getByRole("list").evaluate((list) => ({
    above: list.scrollTop,
    below: list.scrollHeight - list.scrollTop - list.clientHeight,
  }));
  assert.ok(above > 0 && below < 2, `${above} px are above, and ${below} px below`);

  const dashboard = await newTab(browser, server.url);
  await open(dashboard.page, routes["actor-sockets"]);
  await sees(dashboard.page, '"cleo"');
  assert.deepEqual(dashboard.faults, []);
});
