// Which page an address shows, and who may open it.

import { actorPage } from "./actor.js";
import { actorsPage } from "./actors.js";
import { approvalsPage } from "./approvals.js";
import { auditPage } from "./audit.js";
import { controlsPage } from "./controls.js";
import { deadLettersPage } from "./dead-letters.js";
import { deploymentsPage } from "./deployments.js";
import { incidentsPage } from "./incidents.js";
import { overviewPage } from "./overview.js";
import { runPage } from "./run.js";
import { runsPage } from "./runs.js";
import { may, maySomewhere } from "./session.js";
import { worldPage } from "./world.js";

/**
 * @typedef {object} Visit
 * @property {Wire.AppInfo} app
 * @property {string[]} names The segments of the address after the section's.
 * @property {Record<string, string | undefined>} query
 * @property {Map<string, unknown>} memory What the page keeps between draws, for as long as its path stays.
 */

/** A page reads what it shows, and describes it. It is called again at each poll. @typedef {(visit: Visit) => Promise<import("./dom.js").Child>} Page */

/**
 * @typedef {object} Section
 * @property {string} id Its segment of the address.
 * @property {string} title
 * @property {string} group
 * @property {import("./icons.js").Icon} icon
 * @property {string} key What opens it, after `g`.
 * @property {Wire.Capability} needs
 * @property {boolean} [isScoped] Whether a grant for a part of the app is enough.
 * @property {Record<number, Page>} pages By the number of further segments.
 */

/** @type {Section[]} */
export const SECTIONS = [
  {
    id: "overview",
    title: "Overview",
    group: "Watch",
    icon: "overview",
    key: "o",
    needs: "runs.read",
    pages: { 0: overviewPage },
  },
  {
    id: "runs",
    title: "Runs",
    group: "Watch",
    icon: "play",
    key: "r",
    needs: "runs.read",
    isScoped: true,
    pages: { 0: runsPage, 1: runPage },
  },
  {
    id: "actors",
    title: "Actors",
    group: "Watch",
    icon: "actors",
    key: "a",
    needs: "actors.read",
    isScoped: true,
    pages: { 0: actorsPage, 2: actorPage },
  },
  { id: "world", title: "World", group: "Watch", icon: "world", key: "w", needs: "runs.read", pages: { 0: worldPage } },
  {
    id: "approvals",
    title: "Approvals",
    group: "Respond",
    icon: "check",
    key: "p",
    needs: "runs.read",
    isScoped: true,
    pages: { 0: approvalsPage },
  },
  {
    id: "incidents",
    title: "Incidents",
    group: "Respond",
    icon: "alert",
    key: "i",
    needs: "runs.read",
    pages: { 0: incidentsPage },
  },
  {
    id: "dead-letters",
    title: "Dead letters",
    group: "Respond",
    icon: "inbox",
    key: "l",
    needs: "actors.read",
    pages: { 0: deadLettersPage },
  },
  {
    id: "controls",
    title: "Controls",
    group: "Govern",
    icon: "controls",
    key: "c",
    needs: "app.read",
    pages: { 0: controlsPage },
  },
  {
    id: "deployments",
    title: "Deployments",
    group: "Govern",
    icon: "layers",
    key: "d",
    needs: "app.read",
    pages: { 0: deploymentsPage },
  },
  {
    id: "audit",
    title: "Audit",
    group: "Govern",
    icon: "shield",
    key: "u",
    needs: "audit.read",
    pages: { 0: auditPage },
  },
];

/** @param {Section} section */
export const mayOpen = ({ needs, isScoped }) => (isScoped ? maySomewhere(needs) : may(needs));
