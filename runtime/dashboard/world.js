// The world model: the active runs, what caused them, and what they wait for.

import { appPath, get } from "./api.js";
import { legend } from "./charts.js";
import { h } from "./dom.js";
import { actorName, count, shortId, words } from "./format.js";
import { graph } from "./graph.js";
import { runHref } from "./router.js";
import { activeStanding, activity, runCell } from "./runs.js";
import { badge, card, empty, heading, meter, table, toneOf } from "./widgets.js";

const RUNS_DRAWN = 40;
const RUNS_LISTED = 200;
const LEGEND = [
  { label: "Caused", tone: "idle" },
  { label: "Spawned", tone: "busy" },
  { label: "Waits for", tone: "warn" },
];

/** @type {import("./pages.js").Page} */
export async function worldPage({ app: { name: app } }) {
  /** @type {Wire.World} */
  const world = await get(`${appPath(app)}/world`);
  const total = `${count(world.runs.length)}${world.truncated ? "+" : ""}`;
  /** @param {number} most */
  const shown = (most) => world.runs.length > most && h("span.note", `${most} of ${total} runs`);
  const idle = empty("No run is active", "Runs show here while they work or wait, with their causes.", "world");
  return [
    heading("World", { about: "The active runs, what caused them, and what they wait for." }),
    world.runs.length ? card("Topology", topology(app, world), [shown(RUNS_DRAWN), legend(LEGEND)]) : card(null, idle),
    world.pools.length > 0 &&
      card(
        "Pools",
        table(world.pools, ({ name }) => name, [
          ["Pool", ({ name }) => h("strong", name)],
          ["Health", ({ healthy }) => badge(healthy ? "healthy" : "unhealthy")],
          ["In flight", ({ in_flight, slots }) => [`${in_flight} of ${slots}`, meter(in_flight, slots)]],
          ["Waiting", ({ waiting }) => count(waiting), "number"],
          [
            "Utilisation",
            ({ utilisation = null }) => (utilisation === null ? "–" : `${Math.round(utilisation * 100)}%`),
            "number minor",
          ],
        ]),
      ),
    world.runs.length > 0 &&
      card(
        "Active runs",
        table(world.runs.slice(0, RUNS_LISTED), ({ id }) => id, [
          ["Run", (run) => runCell(app, run)],
          ["Status", (run) => badge(activeStanding(run))],
          ["Actor", (run) => h("span.name", actorName(run)), "minor"],
          ["Now", (run) => h("span.muted", activity(run))],
          ["Tool calls", ({ tool_calls }) => count(tool_calls), "number minor"],
          ["Incidents", ({ incidents }) => count(incidents), "number minor"],
        ]),
        shown(RUNS_LISTED),
      ),
  ];
}

/** @param {Wire.Edge} edge @returns {import("./graph.js").GraphEdge} */
function arrow({ kind, from, to }) {
  // Turned round, so that every cause is to the left of its effect.
  if (kind === "spawned_by") return { from: to, to: from, tone: "busy", lane: -7 };
  return kind === "blocked_by" ? { from, to, tone: "warn dashed", lane: 7 } : { from, to, tone: "idle" };
}

/** @param {string} app @param {Wire.World} world */
function topology(app, world) {
  // Those with incidents come first, so that a deadlock is drawn however many runs there are.
  const runs = world.runs.toSorted((a, b) => Math.sign(b.incidents) - Math.sign(a.incidents)).slice(0, RUNS_DRAWN);
  const drawn = new Set(runs.map(({ id }) => `run:${id}`));
  const active = new Set(world.runs.map(({ id }) => `run:${id}`));
  const edges = world.edges.filter(({ from, to }) => [from, to].every((end) => drawn.has(end) || !active.has(end)));
  const ids = new Set([...edges.flatMap(({ from, to }) => [from, to]).filter((id) => !drawn.has(id)), ...drawn]);

  /** @param {string} id @returns {import("./graph.js").GraphNode} */
  function node(id) {
    const kind = id.slice(0, id.indexOf(":"));
    const name = id.slice(kind.length + 1);
    if (kind === "run") {
      const run = runs.find((run) => run.id === name);
      if (!run) return { id, title: shortId(name), detail: "Run", tone: "idle", href: runHref(app, name) };
      const detail = `${run.name} · ${run.incidents ? "incident" : (run.current_tool ?? run.status)}`;
      return {
        id,
        title: run.handler,
        detail,
        tone: run.incidents ? "bad" : toneOf(run.status),
        href: runHref(app, name),
      };
    }
    const pool = world.pools.find((pool) => kind === "pool" && pool.name === name);
    if (pool)
      return {
        id,
        title: name,
        detail: `Pool · ${pool.in_flight} of ${pool.slots}`,
        tone: pool.healthy ? "good" : "bad",
      };
    const label = edges.find(({ to }) => to === id)?.label;
    return {
      id,
      title: label ?? name,
      detail: label ? `${words(kind)} · ${shortId(name)}` : words(kind),
      tone: "idle",
    };
  }
  return graph("The world model", [...ids].map(node), edges.map(arrow));
}
