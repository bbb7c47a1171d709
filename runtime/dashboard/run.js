// One run: where it stands, what it has cost, and why.

import { appPath, get, items, list, path, runPath } from "./api.js";
import { approvalCard } from "./approvals.js";
import { h } from "./dom.js";
import { flowCard } from "./flow.js";
import { actorName, count, cut, duration, elapsed, NANOS_PER_USD, plural, usd, words } from "./format.js";
import { incidentTable } from "./incidents.js";
import { gist, json } from "./json.js";
import { pageHref } from "./router.js";
import { runActions } from "./run-actions.js";
import { readLog } from "./run-log.js";
import { activity, displayStatus, runTable } from "./runs.js";
import { may } from "./session.js";
import { artifactButton, timelineCard } from "./timeline.js";
import {
  actorLink,
  badge,
  card,
  chooser,
  counted,
  empty,
  facts,
  heading,
  notice,
  padded,
  pager,
  prose,
  runLink,
  stacked,
  table,
  tile,
  when,
} from "./widgets.js";

/** @typedef {import("./pages.js").Visit} Visit */
/** @typedef {(app: string, run: Wire.RunInfo, visit: Visit) => Promise<import("./dom.js").Child>} Tab */

/** @type {Map<string | undefined, Tab>} */
const TABS = new Map([
  ["result", resultTab],
  ["children", childrenTab],
  ["incidents", incidentsTab],
  ["policy", policyTab],
  ["causes", causesTab],
]);

/** @type {import("./pages.js").Page} */
export async function runPage(visit) {
  const {
    app: { name: app },
    names: [id],
    query,
  } = visit;
  /** @type {Wire.RunInfo} */
  const run = await get(runPath(app, id));
  const log = await readLog(app, run, visit);
  const isFlow = log.some(({ payload }) => payload.effect?.kind === "checkpoint");
  const tab = TABS.get(query.tab);
  const [approvals, flow, body] = await Promise.all([
    openApprovals(app, run, visit.memory),
    isFlow && flowCard(app, run, query.node),
    tab ? tab(app, run, visit) : timelineCard(app, run, log, visit),
  ]);
  const children = log.filter(({ payload }) => payload.marks?.child).length;
  return [
    heading(run.handler, {
      back: h("a", { href: pageHref(app, "runs") }, "Runs"),
      status: badge(displayStatus(run)),
      about: [
        may("actors.read", { class: run.class }) ? actorLink(app, run) : actorName(run),
        " · ",
        h("span.mono", run.id),
      ],
      actions: runActions(app, run),
    }),
    trouble(run),
    hold(app, run),
    tiles(run),
    approvals.map((approval) => approvalCard(app, approval)),
    flow,
    chooser("tabs", "tab", tab ? String(query.tab) : "", [
      ["", "Timeline"],
      ["result", "Result"],
      ["children", counted("Children", children)],
      ["incidents", counted("Incidents", run.incidents)],
      ["policy", "Policy"],
      ["causes", "Causes"],
    ]),
    h("div.columns.sided", h("div.stack", { key: query.tab ?? "" }, body), card("Details", details(app, run))),
  ];
}

/**
 * A flow can wait at several gates, and only the app's list has them all. It changes with the run's log alone.
 * @param {string} app @param {Wire.RunInfo} run @param {Visit["memory"]} memory
 */
async function openApprovals(app, run, memory) {
  if (!run.approval) return [];
  const known = /** @type {{seq: number, open: Wire.Approval[]} | undefined} */ (memory.get("approvals"));
  if (known?.seq === run.last_seq) return known.open;
  /** @type {Wire.ApprovalPage} */
  const all = await list(`${appPath(app)}/approvals`, { limit: 1000, user: run.user });
  const open = all.items.filter((approval) => approval.run === run.id);
  memory.set("approvals", { seq: run.last_seq, open });
  return open;
}

/** @param {Wire.RunInfo} run */
function trouble({ error, outcome, node, limit_hit }) {
  if (!error || outcome === "cancelled") return null;
  const title = outcome
    ? [words(outcome), limit_hit && `: ${limit_hit}`, node && ` at node ${node}`]
    : "An earlier attempt failed";
  return notice(outcome ? "bad" : "warn", [title, " ", h("code", error.code)], prose(error.message));
}

/** @param {string} app @param {Wire.RunInfo} run */
function hold(app, run) {
  if (run.outcome || run.verdict !== "pause") return null;
  const controls = may("app.read") ? h("a", { href: pageHref(app, "controls") }, "Controls") : "Controls";
  const condition = run.waiting_on.includes("room")
    ? "It begins once the app has fewer active runs than the most parallel runs under "
    : "It begins once its class and its actor are not paused under ";
  return notice("warn", "A setting holds this run", [condition, controls, ". Resuming the run does not end that."]);
}

/** @param {Wire.RunInfo} run */
function tiles(run) {
  const total = run.tree_usage && run.tree_usage.cost_nanousd >= run.usage.cost_nanousd ? run.tree_usage : run.usage;
  const hasTree = total.cost_nanousd > run.usage.cost_nanousd;
  const costNote = hasTree ? `${usd(run.cost_usd)} without children` : run.outcome ? "in all" : "so far";
  return h(
    "div.tiles",
    tile("Cost", usd(total.cost_nanousd / NANOS_PER_USD), [costNote, total.estimated && ", partly estimated"]),
    tile("Duration", elapsed(run.created_at, run.ended_at), `${duration(run.working_ms)} of it at work`),
    tile(
      "Tokens",
      count(total.tokens_in + total.tokens_out),
      `${count(total.tokens_in)} in, ${count(total.tokens_out)} out`,
    ),
    tile("Model calls", count(total.model_calls), `and ${plural(total.tool_calls, "tool call")}`),
  );
}

/** @param {NonNullable<Wire.RunInfo["checkpoint"]>} checkpoint */
const lastTool = ({ last_tool, last_output, at }) =>
  stacked([last_tool, ", ", when(at)], h("code.plain", cut(last_output, 120)));

/** @param {string} app @param {Wire.RunInfo} run */
const details = (app, run) =>
  facts([
    ["Now", !run.outcome && activity(run)],
    ["Last tool", !run.outcome && run.checkpoint && lastTool(run.checkpoint)],
    ["Wakes", when(run.wake_at)],
    ["Started", when(run.created_at)],
    ["Ended", when(run.ended_at)],
    ["Principal", !run.user && run.principal],
    ["End user", run.user && h("a", { href: pageHref(app, "runs", { user: run.user }) }, run.user)],
    ["Job id", run.job_id],
    ["Version", run.version],
    ["Priority", run.priority],
    ["Attempt", run.attempt],
    ["Parent", runLink(app, run.parent)],
    ["Made by", run.origin && [`${run.origin.by} of `, runLink(app, run.origin.run)]],
    ["Continued as", runLink(app, run.continued_as)],
    ["Taken up as", runLink(app, run.redriven_as)],
    ["Dismissed", run.dismissed && "It is not listed as dead"],
  ]);

/** @type {Tab} */
async function resultTab(app, run) {
  if (!run.outcome)
    return card(null, empty("The run has not ended", "Its artifact and its report come with its end.", "clock"));
  const base = runPath(app, run.id);
  /** @type {[Wire.Report, Wire.Score[]]} */
  const [report, scores] = await Promise.all([get(`${base}/report`), items(`${base}/scores`)]);
  return [
    run.artifact && card("Artifact", padded(json(run.output)), artifactButton(app, run.artifact)),
    card(
      "Report",
      facts([
        ["Outcome", badge(report.outcome)],
        ["Summary", prose(report.summary)],
        ["On behalf of", report.on_behalf_of],
        ["Steps", report.steps],
        ["Model calls", report.model_calls],
        ["Tool calls", report.tool_calls],
        ["Its own cost", usd(report.cost_usd)],
      ]),
    ),
    scores.length > 0 &&
      card(
        "Scores",
        table(scores, (score) => score.by_run, [
          ["Evaluator", (score) => stacked(score.evaluator, runLink(app, score.by_run))],
          ["Comment", (score) => score.comment],
          ["Score", (score) => score.score, "number"],
        ]),
      ),
  ];
}

/** @type {Tab} */
async function childrenTab(app, run, { query }) {
  /** @type {Wire.RunInfoPage} */
  const page = await list(`${appPath(app)}/runs`, { parent: run.id, cursor: query.cursor });
  return card(null, [
    runTable(app, page.items, empty("No children", "The runs that this one spawns show here.", "fork")),
    pager(page),
  ]);
}

/** @type {Tab} */
async function incidentsTab(app, run) {
  return card(null, incidentTable(app, await items(`${runPath(app, run.id)}/incidents`)));
}

/** @type {Tab} */
async function policyTab(app, run, { query }) {
  /** @type {Wire.EvaluationPage} */
  const page = await list(`${runPath(app, run.id)}/evaluations`, { cursor: query.cursor });
  return card(null, [
    table(
      page.items,
      ({ seq }) => seq,
      [
        ["Verdict", ({ verdict }) => badge(verdict)],
        ["On", ({ point, at }) => stacked(words(point), when(at))],
        ["Policy", ({ policy, reason }) => stacked(words(policy), reason)],
        ["Context", ({ context }) => gist(context), "wide"],
      ],
      empty("No verdicts yet", "Policy rules on each start, and on each tool call.", "shield"),
    ),
    pager(page),
  ]);
}

/** @type {Tab} */
async function causesTab(app, run) {
  if (!may("runs.read"))
    return card(null, empty("Not for this token", prose("Causes need `runs.read` for the whole app."), "shield"));
  /** @type {Wire.Link[]} */
  const causes = await items(appPath(app) + path`/why/${run.id}`);
  return card(
    "From this run back to its first cause",
    table(causes, ({ kind, id }) => `${kind}:${id}`, [
      ["Kind", ({ kind }) => words(kind)],
      ["Which", ({ kind, id }) => (kind === "run" ? runLink(app, id) : h("span.name", id))],
      ["Detail", ({ detail }) => prose(detail)],
      ["When", ({ at }) => when(at), "number minor"],
    ]),
  );
}
