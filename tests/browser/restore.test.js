// Going back in time, and disk use.

import assert from "node:assert/strict";
import { press } from "./harness/browser.js";
import { attempt, inTab, open, sees, seesInDialog, server, setUp } from "./harness/suite.js";

setUp({ apps: ["examples/counter"] });

const ACTOR = "counter/actors/counter/a";

inTab("an actor is bookmarked and restored, and then its whole class", async (page) => {
  await server.post(`${ACTOR}/call/increment`, {});
  await open(page, "apps/counter/actors/counter/a?tab=history");
  await sees(page, "of a quota of 10 GiB");
  await press(page, "Bookmark");
  await attempt(page, "Bookmark");
  await seesInDialog(page, "Bookmarked");
  const dialog = page.getByRole("dialog");
  const bookmark = await dialog.locator("code").innerText();
  await attempt(page, "Close");

  await server.post(`${ACTOR}/call/increment`, {});
  await press(page, "Restore");
  await dialog.getByLabel("Point in time").selectOption("bookmark");
  await dialog.getByLabel("Bookmark's id").fill(bookmark);
  await attempt(page, "Restore");
  await seesInDialog(page, "Bookmark that undoes it");
  assert.equal(await server.post(`${ACTOR}/call/get`, {}), 1);
  await attempt(page, "Close");

  await open(page, "apps/counter/actors?class=counter");
  await sees(page, "of a quota of 100 GiB");
  await press(page, "Restore the class");
  await dialog.getByLabel("Point in time").selectOption("before_version");
  await dialog.getByLabel("Version").fill("1");
  await attempt(page, "Restore all");
  await seesInDialog(page, "Bookmark that undoes it");
  assert.equal(await server.post(`${ACTOR}/call/get`, {}), 0);
});
