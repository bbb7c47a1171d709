// What in an app waits for a person.

import { appPath, items, list } from "./api.js";
import { h } from "./dom.js";
import { atLeast, DAY_MS, usd } from "./format.js";
import { icon } from "./icons.js";
import { pageHref } from "./router.js";
import { may } from "./session.js";
import { entryName } from "./switches.js";
import { card, empty, prose, stacked } from "./widgets.js";

/** @import { Page } from "./api.js" */

const NEAR_CEILING = 0.8;
const NONE = { items: [], next: null };

/** @param {Page<unknown>} page @param {string} one @param {string} many */
const amount = (page, one, many) => `${atLeast(page)} ${page.items.length === 1 ? one : many}`;

/** @param {string} app @param {Wire.Spending} spending @param {Wire.Settings | null} settings */
export async function attentionCard(app, spending, settings) {
  const base = appPath(app);
  /** @param {string} what @returns {Promise<Page<unknown>> | Page<unknown>} */
  const deadWork = (what) => (may("actors.read") ? list(`${base}/${what}`) : NONE);
  /** @type {[Wire.ApprovalPage, Wire.RunInfoPage, Wire.IncidentPage, Wire.PoolInfo[], ...Page<unknown>[]]} */
  const [approvals, dead, incidents, pools, letters, topics, intents, alarms] = await Promise.all([
    list(`${base}/approvals`, { for_user: "false" }),
    list(`${base}/runs`, { dead: true }),
    list(`${base}/incidents`),
    may("app.read") ? items(`${base}/pools`) : [],
    deadWork("dead-letters"),
    deadWork("dead-letters/topics"),
    deadWork("dead-intents"),
    deadWork("dead-alarms"),
  ]);

  /** @type {Record<"bad" | "warn", import("./dom.js").Children>} */
  const byTone = { bad: [], warn: [] };
  /** @param {"bad" | "warn"} tone @param {string} title @param {string} detail @param {string} page @param {import("./api.js").Query} [query] */
  const add = (tone, title, detail, page, query) => {
    const text = stacked(h("strong", title), prose(detail));
    byTone[tone].push(
      h("li", { key: title }, h("a", { class: tone, href: pageHref(app, page, query) }, text, icon("chevron"))),
    );
  };

  const { spent_usd: spent, budget_ceiling_usd: ceiling = null } = spending;
  if (ceiling !== null && spent > ceiling * NEAR_CEILING) {
    const figures = `${usd(spent)} of ${usd(ceiling)} is spent.`;
    if (spent > ceiling)
      add("bad", "The budget ceiling is passed", `${figures} New runs and calls are denied.`, "controls");
    else add("warn", "The budget ceiling is near", figures, "controls");
  }
  if (settings?.halted.length) add("bad", "Work is halted", settings.halted.map(entryName).join(", "), "controls");
  if (settings?.kill_switch.length) add("bad", "A kill switch is on", settings.kill_switch.join(", "), "controls");
  for (const type of ["deadlock", "anomaly"]) {
    const last = incidents.items.find(
      (incident) => incident.type === type && Date.now() - Date.parse(incident.at) < DAY_MS,
    );
    if (last) add(last.severity === "warning" ? "warn" : "bad", `Recent ${type}`, last.message, "incidents");
  }
  if (approvals.items.length) {
    add(
      "warn",
      `${amount(approvals, "approval waits", "approvals wait")} for a decision`,
      approvals.items[0].reason,
      "approvals",
    );
  }
  if (dead.items.length) {
    add(
      "bad",
      `${amount(dead, "failed run is", "failed runs are")} not taken up`,
      dead.items[0].error?.message ?? "",
      "runs",
      { only: "dead" },
    );
  }
  if (letters.items.length) {
    add(
      "bad",
      `${amount(letters, "actor has", "actors have")} dead letters`,
      "Redrive or discard them.",
      "dead-letters",
    );
  }
  if (topics.items.length) {
    add(
      "bad",
      `${amount(topics, "topic has", "topics have")} dead letters`,
      "Their messages started no run.",
      "dead-letters",
    );
  }
  if (intents.items.length) {
    add(
      "bad",
      `${amount(intents, "trigger is", "triggers are")} dead`,
      "Their outside work is not settled.",
      "dead-letters",
    );
  }
  if (alarms.items.length) {
    add(
      "bad",
      `${amount(alarms, "alarm is", "alarms are")} dead`,
      "They do not fire until they are redriven.",
      "dead-letters",
    );
  }
  if (settings?.paused.length) add("warn", "New runs are paused", settings.paused.join(", "), "controls");
  if (settings?.isolated.length) add("warn", "Actors are isolated", settings.isolated.join(", "), "controls");
  for (const pool of pools.filter(({ healthy }) => !healthy)) {
    add("warn", `The pool ${pool.name} is unhealthy`, `${pool.waiting} waiting for a slot`, "world");
  }
  const rows = [...byTone.bad, ...byTone.warn];
  const calm =
    may("actors.read") && may("app.read")
      ? empty("Nothing needs you", "Approvals, failed runs, dead letters and dead alarms show here.", "check")
      : empty("No approvals or failed runs", "This token cannot see all else that may need someone.", "shield");
  return card("Needs attention", rows.length ? h("ul.attention", rows) : calm);
}
