// The apps that the token can see.

import { appPath, get } from "./api.js";
import { h } from "./dom.js";
import { count, usd } from "./format.js";
import { href } from "./router.js";
import { may } from "./session.js";
import { card, empty, heading, prose, table } from "./widgets.js";

/** @param {Wire.AppInfo[]} apps */
export async function appsPage(apps) {
  const rows = await Promise.all(
    apps.map(async (app) => {
      /** @type {Wire.Spending | null} */
      const spending = may("runs.read") ? await get(`${appPath(app.name)}/spending`) : null;
      return { ...app, spending };
    }),
  );
  const advice = prose("Make one with `torpor new hello`, and deploy it with `torpor deploy hello`.");
  return [
    heading("Apps", { about: "Each has its own actors, runs, settings and audit chain." }),
    card(
      null,
      table(
        rows,
        (app) => app.name,
        [
          ["App", (app) => h("a.strong", { href: href(["apps", app.name]) }, app.name)],
          ["Classes", (app) => Object.keys(app.classes).join(", "), "minor"],
          ["Routes at", (app) => app.web && (app.web.hosts.join(", ") || `${app.name}.localhost`), "minor"],
          ["Version", (app) => app.version, "number minor"],
          ["Active runs", ({ spending }) => spending && count(spending.active_runs), "number"],
          ["Queued", ({ spending }) => spending && count(spending.queued_runs), "number minor"],
          ["Spent this period", ({ spending }) => spending && usd(spending.spent_usd), "number"],
        ],
        empty("No app is deployed", advice, "apps"),
      ),
    ),
  ];
}
