// Headless Chromium, and tabs that note whatever goes wrong in them.

import { join } from "node:path";
import { chromium } from "playwright-core";
import { ROOT, TIMEOUT_MS } from "./server.js";

/** @typedef {import("playwright-core").Page} Page */

/** The headless shell opens a tab in a fraction of the time that the full browser takes. */
export const launch = () =>
  chromium.launch({ executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium-headless-shell" });

/**
 * Its faults are errors in the console, among them refused requests and breaches of the content security policy;
 * uncaught exceptions; and alerts.
 * @param {import("playwright-core").Browser} browser @param {string} url The server's.
 * @param {import("playwright-core").BrowserContextOptions} [options]
 */
export async function newTab(browser, url, options) {
  const context = await browser.newContext({ baseURL: url, viewport: { width: 1360, height: 900 }, ...options });
  context.setDefaultTimeout(TIMEOUT_MS);
  const page = await context.newPage();
  /** @type {string[]} */
  const faults = [];
  page.on(
    "console",
    (message) => message.type() === "error" && faults.push(`${message.text()} ${message.location().url}`),
  );
  page.on("pageerror", (error) => faults.push(String(error.stack)));
  page.on("dialog", (dialog) => {
    faults.push(`a script opened the dialog "${dialog.message()}"`);
    dialog.dismiss();
  });
  if (process.env.TORPOR_DASHBOARD === "disk") await serveFromDisk(page, url);
  return { page, faults };
}

/** Keeps the server's own policy. @param {Page} page @param {string} url */
async function serveFromDisk(page, url) {
  const served = (await fetch(url)).headers;
  const names = ["content-security-policy", "x-content-type-options", "referrer-policy"];
  const headers = Object.fromEntries(names.map((name) => [name, served.get(name) ?? ""]));
  await page.route(`${url}/{,dashboard/*}`, (route) => {
    const file = new URL(route.request().url()).pathname.split("/").at(-1) || "index.html";
    return route.fulfill({ path: join(ROOT, "runtime/dashboard", file), headers });
  });
}

/** Signs the tab in before its first page loads. @param {Page} page @param {string} token */
export const useToken = (page, token) =>
  page.addInitScript((value) => sessionStorage.setItem("torpor.token", value), token);

/** Goes to a page of the dashboard, and returns once it is drawn. @param {Page} page @param {string} route */
export async function visit(page, route) {
  if (!page.url().includes("#")) await page.goto(`/#/${route}`);
  else if (!page.url().endsWith(`#/${route}`)) await page.evaluate(navigate, route);
  await page.locator("main h1").waitFor();
}

/** Runs in the page. Every draw ends by setting the title. @param {string} route */
function navigate(route) {
  return new Promise((resolve) => {
    const awaitDraw = () =>
      new MutationObserver(() => resolve(null)).observe(document.head, { childList: true, subtree: true });
    addEventListener("hashchange", awaitDraw, { once: true });
    location.hash = `/${route}`;
  });
}

/** @param {Page} page @param {string} name */
export const press = (page, name) => page.getByRole("main").getByRole("button", { name, exact: true }).click();

/** Presses a dialog's button, and returns once that dialog has closed. @param {Page} page @param {string} name */
export async function confirm(page, name) {
  const button = page.getByRole("dialog").getByRole("button", { name, exact: true });
  await button.click();
  await button.waitFor({ state: "detached" });
}
