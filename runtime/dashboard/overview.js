// An app at a glance: its figures, its charts, and what needs someone.

import { appPath, get, items, list } from "./api.js";
import { attentionCard } from "./attention.js";
import { columnChart, growthChart } from "./charts.js";
import { h } from "./dom.js";
import { clock, count, DAY_MS, day, duration, HOUR_MS, MINUTE_MS, plural, sum, usd, words } from "./format.js";
import { pageHref } from "./router.js";
import { startButton } from "./run-actions.js";
import { runTable } from "./runs.js";
import { may } from "./session.js";
import { card, chooser, empty, heading, meter, padded, table, tile } from "./widgets.js";

/** @typedef {{id: string, columns: number, columnMs: number}} Span */
/** @typedef {{at: number, runs: number, failures: number, totalMs: number, longestMs: number}} Bucket */

/** @type {Span[]} */
const SPANS = [
  { id: "1h", columns: 30, columnMs: 2 * MINUTE_MS },
  { id: "6h", columns: 36, columnMs: 10 * MINUTE_MS },
  { id: "24h", columns: 24, columnMs: HOUR_MS },
  { id: "7d", columns: 28, columnMs: 6 * HOUR_MS },
  { id: "30d", columns: 30, columnMs: DAY_MS },
];
const DIMENSIONS = ["handler", "model", "tool", "principal"];
const COSTS_SHOWN = 6;

/** @type {import("./pages.js").Page} */
export async function overviewPage({ app, query }) {
  const base = appPath(app.name);
  const span = SPANS.find(({ id }) => id === query.window) ?? SPANS[0];
  const by = DIMENSIONS.find((name) => name === query.by) ?? DIMENSIONS[0];
  /** @type {Wire.Spending} */
  const spending = await get(`${base}/spending`);
  const periodHours = Math.max(1, Math.ceil((Date.now() - Date.parse(spending.period_start)) / HOUR_MS));
  /** @type {[Wire.Stat[], Wire.Stat[], Wire.Cost[], Wire.RunInfoPage, Wire.Settings | null]} */
  const [stats, periodStats, costs, recent, settings] = await Promise.all([
    items(`${base}/stats`, { window: span.id }),
    items(`${base}/stats`, { window: `${periodHours}h` }),
    items(`${base}/costs`, { by }),
    list(`${base}/runs`, { limit: 6 }),
    may("app.read") ? get(`${base}/settings`) : null,
  ]);
  const buckets = bucketsOf(stats, span);
  const windows = chooser(
    "segments",
    "window",
    span.id,
    SPANS.map(({ id }) => [id, id]),
  );
  return [
    heading("Overview", { about: `${app.name}, version ${app.version}`, actions: [windows, startButton(app)] }),
    tiles(buckets, spending, span),
    h(
      "div.columns",
      await attentionCard(app.name, spending, settings),
      card(
        "Cost this period",
        costTable(costs, by),
        chooser(
          "segments",
          "by",
          by,
          DIMENSIONS.map((name) => [name, words(name)]),
        ),
      ),
    ),
    h(
      "div.columns.thirds",
      card("Runs and failures", padded(runChart(buckets, span))),
      card("Latency", padded(latencyChart(buckets, span))),
      card("Spend this period", padded(spendChart(periodStats, spending))),
    ),
    card("Latest runs", runTable(app.name, recent.items), h("a", { href: pageHref(app.name, "runs") }, "All runs")),
  ];
}

/** The server leaves out the spans in which nothing happened. @param {Wire.Stat[]} stats @param {Span} span @returns {Bucket[]} */
function bucketsOf(stats, { columns, columnMs }) {
  // This browser's clock can be behind the server's.
  const last = Math.floor(Math.max(Date.now(), ...stats.map(({ at }) => Date.parse(at))) / columnMs);
  return Array.from({ length: columns }, (_, index) => {
    const number = last - columns + 1 + index;
    const own = stats.filter(({ at }) => Math.floor(Date.parse(at) / columnMs) === number);
    return {
      at: number * columnMs,
      runs: sum(own.map((stat) => stat.runs)),
      failures: sum(own.map((stat) => stat.failures)),
      totalMs: sum(own.map((stat) => stat.total_duration_ms)),
      longestMs: Math.max(0, ...own.map((stat) => stat.max_duration_ms)),
    };
  });
}

/** @param {Bucket[]} buckets @param {Wire.Spending} spending @param {Span} span */
function tiles(buckets, spending, span) {
  const runs = sum(buckets.map((bucket) => bucket.runs));
  const failures = sum(buckets.map((bucket) => bucket.failures));
  const mean = runs ? duration(sum(buckets.map((bucket) => bucket.totalMs)) / runs) : "–";
  const longest = duration(Math.max(...buckets.map((bucket) => bucket.longestMs)));
  const { spent_usd: spent, budget_ceiling_usd: ceiling = null } = spending;
  return h(
    "div.tiles",
    tile("Runs ended", count(runs), `in the last ${span.id}`),
    tile("Failures", count(failures), runs > 0 && `${((failures / runs) * 100).toFixed(1)}% of them`),
    tile("Mean latency", mean, runs > 0 && `longest ${longest}`),
    tile(
      "Queue depth",
      count(spending.queued_runs),
      `${count(spending.active_runs)} active, ${count(spending.held_runs + spending.awaiting_runs)} held`,
    ),
    tile("Spent", usd(spent), ceiling === null ? "no ceiling is set" : [`of ${usd(ceiling)}`, meter(spent, ceiling)]),
  );
}

/** @param {Bucket[]} buckets @param {Span} span */
function ticksOf(buckets, { columnMs }) {
  const label = columnMs > HOUR_MS ? day : clock;
  return [label(buckets[0].at), label(buckets[buckets.length / 2].at), "now"];
}

/** @param {number} at */
const moment = (at) => `${day(at)}, ${clock(at)}`;

/** @param {Bucket[]} buckets @param {Span} span */
function runChart(buckets, span) {
  const series = [
    { label: "Did not fail", tone: "busy" },
    { label: "Failed", tone: "bad" },
  ];
  return columnChart(
    {
      label: "Runs that ended, and those that failed, over time",
      format: count,
      ticks: ticksOf(buckets, span),
      series,
    },
    buckets.map(({ at, runs, failures }) => ({
      values: [runs - failures, failures],
      tip: `${moment(at)}\n${plural(runs, "run")}, ${count(failures)} failed`,
    })),
  );
}

/** @param {Bucket[]} buckets @param {Span} span */
function latencyChart(buckets, span) {
  const series = [
    { label: "Mean", tone: "busy" },
    { label: "Longest", tone: "faint" },
  ];
  return columnChart(
    {
      label: "The time from a run's start to its end, over time",
      format: duration,
      ticks: ticksOf(buckets, span),
      series,
    },
    buckets.map(({ at, runs, totalMs, longestMs }) => {
      const meanMs = runs ? totalMs / runs : 0;
      const figures = runs ? `mean ${duration(meanMs)}, longest ${duration(longestMs)}` : "no run ended";
      return { values: [meanMs, longestMs - meanMs], tip: `${moment(at)}\n${figures}` };
    }),
  );
}

/** @param {Wire.Stat[]} stats @param {Wire.Spending} spending */
function spendChart(stats, { period_start, spent_usd, budget_ceiling_usd: ceiling = null }) {
  const start = Date.parse(period_start);
  const lengthMs = Math.max(1, Date.now() - start);
  let total = 0;
  /** @type {[number, number][]} */
  const points = [];
  for (const { at, cost_usd } of stats.filter((stat) => Date.parse(stat.at) >= start)) {
    total += cost_usd;
    points.push([Math.min(1, (Date.parse(at) - start) / lengthMs), total]);
  }
  points.push([1, spent_usd]);
  const label = lengthMs > DAY_MS ? day : clock;
  const series = [{ label: "Spent", tone: "busy" }];
  if (ceiling !== null) series.push({ label: `Ceiling, ${usd(ceiling)}`, tone: "warn" });
  const ticks = [label(start), label(start + lengthMs / 2), "now"];
  return growthChart(
    { label: `${usd(spent_usd)} spent in this billing period`, format: usd, ticks, series },
    points,
    ceiling,
  );
}

/** @param {Wire.Cost[]} costs @param {string} by */
const costTable = (costs, by) =>
  table(
    costs.slice(0, COSTS_SHOWN),
    (cost) => cost.name,
    [
      [words(by), (cost) => h("span.name", cost.name)],
      ["", (cost) => meter(cost.cost_usd, costs[0].cost_usd, "busy"), "minor"],
      ["Tokens", ({ usage }) => count(usage.tokens_in + usage.tokens_out), "number"],
      ["Cost", (cost) => usd(cost.cost_usd), "number"],
    ],
    empty("Nothing was charged", "Calls of models and tools count here, at the prices in the manifest.", "model"),
  );
