// Saves a picture of every page, light, dark and narrow: node screenshots.js [FOLDER [PAGE]...]

import { join } from "node:path";
import { launch, newTab, press, visit } from "./harness/browser.js";
import { Mock } from "./harness/mock.js";
import { setScene, threeNodes } from "./harness/scene.js";
import { ROOT, Server } from "./harness/server.js";

/** @type {Record<string, import("playwright-core").BrowserContextOptions>} */
const LOOKS = { light: {}, dark: { colorScheme: "dark" }, narrow: { viewport: { width: 390, height: 800 } } };

const [folder = join(ROOT, "target/screenshots"), ...wanted] = process.argv.slice(2);
const [mock, server, browser] = [new Mock(), new Server(), await launch()];
try {
  await mock.start();
  await server.start(mock.url);
  const routes = Object.entries(await setScene(server, mock)).filter(
    ([name]) => !wanted.length || wanted.includes(name),
  );
  for (const [look, options] of Object.entries(LOOKS)) {
    const { page, faults } = await newTab(browser, server.url, options);
    /** @param {string} name */
    const save = (name) => page.screenshot({ path: join(folder, `${name}-${look}.png`) });
    await page.goto("/");
    await page.getByLabel("Token").fill(server.token);
    await save("sign-in");
    await press(page, "Sign in");
    await page.getByRole("heading", { name: "Apps" }).waitFor();
    await page.route("**/v1/cluster", (route) => route.fulfill({ json: threeNodes() }));
    for (const [name, route] of routes) {
      await visit(page, route).catch((error) => faults.push(`${name}: ${error}`));
      const viewport = page.viewportSize() ?? { width: 0, height: 0 };
      // The navigation is as tall as the window, so the window is made as tall as the page.
      await page.setViewportSize({
        ...viewport,
        height: await page.evaluate(() => document.documentElement.scrollHeight),
      });
      await save(name);
      await page.setViewportSize(viewport);
    }
    await visit(page, "apps/refunds/runs");
    await press(page, "Start a run");
    await save("dialog");
    for (const fault of faults.filter((fault) => !fault.includes("status of 401"))) console.error(fault);
    await page.close();
  }
} finally {
  await browser.close();
  await server.stop();
  mock.stop();
}
