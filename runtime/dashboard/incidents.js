// What has gone wrong in an app.

import { appPath, list } from "./api.js";
import { h } from "./dom.js";
import { words } from "./format.js";
import { gist } from "./json.js";
import { badge, card, empty, emptyPage, heading, pager, prose, runLink, stacked, table, when } from "./widgets.js";

/** @param {string} app @param {Wire.Incident[]} incidents @param {import("./dom.js").Child} [otherwise] */
export const incidentTable = (app, incidents, otherwise) =>
  table(
    incidents,
    ({ at, run, type }) => `${at} ${run} ${type}`,
    [
      ["Incident", ({ type, severity }) => stacked(h("strong", words(type)), badge(severity)), "tight"],
      ["What happened", ({ message, context }) => stacked(h("span.failure", prose(message)), gist(context)), "wide"],
      ["Run", ({ run, actor }) => stacked(runLink(app, run), h("span.name", actor))],
      ["When", ({ at }) => when(at), "number"],
    ],
    otherwise ?? empty("No incidents", "Failures, overruns, denials, deadlocks and anomalies show here.", "check"),
  );

/** @type {import("./pages.js").Page} */
export async function incidentsPage({ app, query }) {
  /** @type {Wire.IncidentPage} */
  const page = await list(`${appPath(app.name)}/incidents`, { cursor: query.cursor });
  return [
    heading("Incidents", { about: "The newest first." }),
    card(null, [incidentTable(app.name, page.items, emptyPage(page, null)), pager(page)]),
  ];
}
