// The SQL tab of an actor's page.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { confirm, press, visit } from "./harness/browser.js";
import { inTab, open, sees, seesToast, server, setUp } from "./harness/suite.js";

setUp({ apps: ["examples/notes"] });

/** Opens the tab of a new notebook with one row. @param {import("playwright-core").Page} page @param {string} name @param {string} [token] */
async function openNotebook(page, name, token) {
  await server.post(`notes/actors/notebook/${name}/call/jot`, { text: "<b>Buy tea</b>" });
  await open(page, `apps/notes/actors/notebook/${name}?tab=sql`, token);
}

/** @param {string} name */
async function jottings(name) {
  return (await server.post(`notes/actors/notebook/${name}/sql`, { query: "SELECT text FROM jottings" })).rows;
}

inTab("a query shows its rows exactly, and only on its own actor's page", async (page) => {
  await openNotebook(page, "reader");
  await press(page, "Run");
  await sees(page, "CREATE TABLE jottings");
  await page.getByLabel("Query").fill("SELECT text, 9007199254740993 AS big, NULL, x'00ff', '' FROM jottings");
  await page.keyboard.press("Control+Enter");
  await sees(page, "Rows: 1");
  await page.getByRole("columnheader", { name: "big" }).waitFor();
  const cells = await page.getByRole("cell").allTextContents();
  assert.deepEqual(cells, ["<b>Buy tea</b>", "9007199254740993", "NULL", "AP8=base64", ""]);

  await server.post("notes/actors/notebook/other/call/jot", { text: "Call Bo" });
  await visit(page, "apps/notes/actors/notebook/other?tab=sql");
  await page.getByRole("heading", { name: "other" }).waitFor();
  assert.equal(await page.getByRole("cell").count(), 0);
});

inTab(
  "a write is refused unless it is asked for and confirmed",
  async (page) => {
    await openNotebook(page, "writer");
    await page.getByLabel("Query").fill("DELETE FROM jottings");
    await press(page, "Run");
    await page.getByRole("main").getByRole("alert").waitFor();
    assert.equal((await jottings("writer")).length, 1);
    await press(page, "Run with writes");
    await confirm(page, "Write");
    await seesToast(page, "Rows changed: 1.");
    assert.deepEqual(await jottings("writer"), []);
  },
  /status of 4\d\d .*\/sql$/,
);

inTab("a viewer reads, and is offered no write and no export", async (page) => {
  const { token } = await server.makeToken("notes", "vi", { role: "viewer" });
  await openNotebook(page, "viewed", token);
  await press(page, "Run");
  await sees(page, "CREATE TABLE jottings");
  assert.equal(await page.getByRole("button", { name: /with writes|Export/ }).count(), 0);
});

inTab("the export is the server's file", async (page) => {
  await openNotebook(page, "exported");
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Export the database")]);
  assert.equal(download.suggestedFilename(), "notebook-exported.sqlite");
  const headers = { Authorization: `Bearer ${server.token}` };
  const served = await fetch(`${server.url}/v1/apps/notes/actors/notebook/exported/database`, { headers });
  const file = readFileSync(await download.path());
  assert.equal(file.toString("latin1", 0, 15), "SQLite format 3");
  assert.deepEqual(file, Buffer.from(await served.arrayBuffer()));
});
