// The list of runs, with its filters.

import { appPath, list } from "./api.js";
import { h } from "./dom.js";
import { filter } from "./fields.js";
import { actorName, cut, DAY_MS, elapsed, HOUR_MS, plural, shortId, usd, words } from "./format.js";
import { pageHref, runHref } from "./router.js";
import { startButton } from "./run-actions.js";
import { badge, card, chooser, empty, emptyPage, heading, pager, prose, stacked, table, when } from "./widgets.js";

/** @import { ActorName } from "./api.js" */

const STATUSES = ["pending", "running", "suspended", "retrying", "completed", "failed", "timed_out", "cancelled"];
const OUTCOMES = ["completed", "failed", "limit_hit", "denied", "rejected", "cancelled"];
const VERDICTS = ["allow", "deny", "pause", "require_approval"];
const FILTERS = [
  "status",
  "outcome",
  "verdict",
  "class",
  "name",
  "handler",
  "principal",
  "user",
  "job_id",
  "version",
  "parent",
];
/** @type {[string, string][]} */
const VIEWS = [
  ["", "All"],
  ["active", "Active"],
  ["awaiting_approval", "Awaiting approval"],
  ["dead", "Dead"],
  ["with_incidents", "With incidents"],
];
const AGES = [
  { id: "1h", label: "Last hour", ms: HOUR_MS },
  { id: "24h", label: "Last 24 hours", ms: DAY_MS },
  { id: "7d", label: "Last 7 days", ms: 7 * DAY_MS },
];

/** @param {string[]} codes @returns {[string, string][]} */
const worded = (codes) => codes.map((code) => [code, words(code)]);

/** The most telling word for where a run stands. @param {Wire.RunInfo} run */
export function displayStatus(run) {
  if (run.outcome) return run.status === "timed_out" ? run.status : run.outcome;
  if (run.stopping) return "stopping";
  if (run.paused) return "paused";
  return run.status === "suspended" && run.approval ? "awaiting_approval" : activeStanding(run);
}

/** The same from what the world model has of an active run. @param {{status: string, waiting_on: string[]}} run */
export function activeStanding({ status, waiting_on }) {
  if (status !== "suspended") return status;
  if (waiting_on.includes("approval")) return "awaiting_approval";
  return waiting_on.includes("resume") || waiting_on.includes("room") ? "held" : "waiting";
}

/** What an active run is doing, or waits for. @param {Pick<Wire.RunInfo, "current_tool" | "waiting_on">} run */
export function activity({ current_tool, waiting_on }) {
  if (current_tool) return `calling ${current_tool}`;
  const waits = waiting_on.map((what) =>
    what.startsWith("run:") ? `run ${shortId(what.slice(4))}` : what.replace(":", " "),
  );
  return waits.length ? `waits for ${waits.join(", ").replace("*", "many things")}` : "";
}

/** @param {string} app @param {ActorName & {id: string, handler: string}} run */
export const runCell = (app, run) =>
  stacked(h("a.strong", { href: runHref(app, run.id) }, run.handler), h("span.mono", shortId(run.id)));

/** @param {string} app @param {Wire.RunInfo[]} runs @param {import("./dom.js").Child} [otherwise] */
export const runTable = (app, runs, otherwise) =>
  table(
    runs,
    (run) => run.id,
    [
      ["Run", (run) => runCell(app, run)],
      ["Status", (run) => stacked(badge(displayStatus(run)), run.incidents > 0 && plural(run.incidents, "incident"))],
      ["Actor", (run) => stacked(h("span.name", actorName(run)), `for ${run.principal}`), "minor"],
      [
        "Detail",
        (run) => h("span.muted", run.error ? prose(cut(run.error.message, 90)) : !run.outcome && activity(run)),
        "minor",
      ],
      ["Started", (run) => when(run.created_at), "number"],
      ["Duration", (run) => elapsed(run.created_at, run.ended_at), "number minor"],
      ["Own cost", (run) => (run.cost_usd ? usd(run.cost_usd) : h("span.muted", "–")), "number minor"],
    ],
    otherwise ?? empty("No runs yet", prose(`Start one with \`torpor run ${app}/CLASS/NAME HANDLER\`.`), "play"),
  );

/** @type {import("./pages.js").Page} */
export async function runsPage({ app, query }) {
  const [view] = VIEWS.find(([id]) => id === query.only) ?? VIEWS[0];
  const age = AGES.find(({ id }) => id === query.age);
  const filters = Object.fromEntries(FILTERS.map((name) => [name, query[name]]));
  /** @type {Wire.RunInfoPage} */
  const page = await list(`${appPath(app.name)}/runs`, {
    ...filters,
    ...(view ? { [view]: true } : {}),
    name: query.class && query.name,
    since: age && new Date(Date.now() - age.ms).toISOString(),
    cursor: query.cursor,
  });
  const isFiltered = Boolean(view || age || Object.values(filters).some(Boolean));
  const handlers = new Set(Object.values(app.classes).flatMap(({ runs }) => Object.keys(runs)));
  const noMatch = empty("No run matches", "Widen or clear the filters.", "search");
  return [
    heading("Runs", { about: "The newest first.", actions: startButton(app) }),
    chooser("tabs", "only", view, VIEWS),
    h(
      "search.actions",
      filter("status", "Status", worded(STATUSES)),
      filter("outcome", "Outcome", worded(OUTCOMES)),
      filter("verdict", "Verdict", worded(VERDICTS)),
      filter("class", "Class", Object.keys(app.classes)),
      query.class && filter("name", "Actor's name"),
      filter("handler", "Handler", [...handlers]),
      filter(
        "age",
        "Time",
        AGES.map(({ id, label }) => [id, label]),
      ),
      filter("principal", "Principal"),
      filter("user", "End user"),
      filter("job_id", "Job id"),
      query.version && filter("version", "Version"),
      query.parent && filter("parent", "Parent"),
      isFiltered && h("a", { href: pageHref(app.name, "runs") }, "Clear"),
    ),
    card(null, [runTable(app.name, page.items, emptyPage(page, isFiltered ? noMatch : null)), pager(page)]),
  ];
}
