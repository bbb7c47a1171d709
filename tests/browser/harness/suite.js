// What each file of tests begins with: a server, a mock and a browser of its own.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { launch, newTab, useToken, visit } from "./browser.js";
import { Mock } from "./mock.js";
import { Server } from "./server.js";

/** @typedef {import("playwright-core").Page} Page */

export const mock = new Mock();
export const server = new Server();
/** @type {import("playwright-core").Browser} */
export let browser;

/** @param {{apps?: string[], prepare?: () => Promise<unknown>}} options The apps' folders are by default the examples'. */
export function setUp({ apps, prepare }) {
  before(async () => {
    await mock.start();
    await server.start(mock.url, apps);
    await prepare?.();
    browser = await launch();
  });
  after(async () => {
    await browser?.close();
    await server.stop();
    mock.stop();
  });
}

/**
 * A test with a tab of its own. It fails on any fault in that tab but those that it expects.
 * @param {string} name @param {(page: Page) => Promise<void>} body @param {RegExp} [expected]
 */
export function inTab(name, body, expected) {
  test(name, async () => {
    const { page, faults } = await newTab(browser, server.url);
    try {
      await body(page);
    } finally {
      await page.context().close();
      assert.deepEqual(
        faults.filter((fault) => !expected?.test(fault)),
        [],
      );
    }
  });
}

/** @param {Page} page @param {string} route @param {string} [token] */
export async function open(page, route, token = server.token) {
  await useToken(page, token);
  await visit(page, route);
}

/** @param {Page} page @param {string} text */
export const sees = (page, text) => page.getByRole("main").getByText(text).first().waitFor();
/** @param {Page} page @param {string} text */
export const seesInDialog = (page, text) => page.getByRole("dialog").getByText(text).first().waitFor();
/** @param {Page} page @param {string} text */
export const seesToast = (page, text) => page.locator("#toasts").getByText(text).first().waitFor();
/** @param {Page} page @param {string} status */
export const seesStatus = (page, status) => page.locator(".heading .badge", { hasText: status }).waitFor();

/** Presses a dialog's button where that leaves the dialog open. @param {Page} page @param {string} name */
export const attempt = (page, name) => page.getByRole("dialog").getByRole("button", { name, exact: true }).click();
