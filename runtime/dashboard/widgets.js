// The parts that pages are made of.

import { h } from "./dom.js";
import { actorName, relative, shortId, words } from "./format.js";
import { icon } from "./icons.js";
import { actorHref, hereWith, place, runHref } from "./router.js";

/** @import { ActorName, Page } from "./api.js" */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {"good" | "bad" | "warn" | "busy" | "idle"} Tone */

/** @type {Record<string, string[]>} */
const STATES_BY_TONE = {
  good: ["completed", "allow", "approved", "done", "ready", "healthy", "current", "serving"],
  bad: ["failed", "timed_out", "limit_hit", "denied", "deny", "rejected", "error", "critical", "dead", "unhealthy"],
  warn: [
    "suspended",
    "waiting",
    "retrying",
    "paused",
    "pause",
    "require_approval",
    "awaiting_approval",
    "held",
    "stopping",
    "warning",
    "lapsed",
    "needs_rebuild",
    "leaving",
  ],
  busy: ["running", "claimed", "rebuilding"],
};

/** @param {string} state */
export const toneOf = (state) =>
  /** @type {Tone} */ (Object.keys(STATES_BY_TONE).find((tone) => STATES_BY_TONE[tone].includes(state)) ?? "idle");

/** @param {string} state @param {Tone} [tone] */
export const badge = (state, tone = toneOf(state)) => h("span.badge", { class: tone }, words(state));

/** @param {Child} title @param {{about?: Child, actions?: Child, back?: Child, status?: Child}} [parts] */
export const heading = (title, { about, actions, back, status } = {}) =>
  h(
    "header.heading",
    h("div", back && h("div.back", back), h("div.title", h("h1", title), status), about && h("p.muted", about)),
    h("div.actions", actions),
  );

/** @param {Child} title @param {Child} body @param {Child} [actions] */
export const card = (title, body, actions) =>
  h("section.card", title && h("header", h("h2", title), h("div.actions", actions)), body);

/** @param {Child[]} children */
export const padded = (...children) => h("div.padded", children);

/** @param {string} label @param {Child} value @param {Child} [note] */
export const tile = (label, value, note) =>
  h(
    "div.tile",
    { role: "group", "aria-label": label },
    h("span.muted", label),
    h("strong", value),
    h("div.note", note),
  );

/** @param {string} title @param {Child} [advice] @param {import("./icons.js").Icon} [picture] */
export const empty = (title, advice, picture = "inbox") =>
  h("div.empty", icon(picture), h("strong", title), advice && h("p.muted", advice));

/** @param {Tone} tone @param {Child} title @param {Child} [detail] */
export const notice = (tone, title, detail) =>
  h(
    "div.notice",
    { class: tone },
    icon(tone === "good" ? "check" : "alert"),
    h("div", h("strong", title), detail && h("p", detail)),
  );

/** Text in which backticks mark code, as in the server's messages. @param {string} text */
export const prose = (text) => text.split(/`([^`\n]+)`/).map((part, index) => (index % 2 ? h("code", part) : part));

/** @param {Wire.Error | null | undefined} error */
export const failure = (error) => error && h("div.failure", h("code.ink.bad", error.code), " ", prose(error.message));

/** @param {Child} main @param {Child} detail */
export const stacked = (main, detail) => h("div.stacked", h("div", main), detail && h("div.note", detail));

/** @param {Wire.Timestamp | null | undefined} time */
export const when = (time) =>
  time && h("time", { datetime: time, title: new Date(time).toLocaleString() }, relative(time));

/** @param {string} app @param {string | null | undefined} id */
export const runLink = (app, id) => id && h("a.mono", { href: runHref(app, id), title: id }, shortId(id));

/** @param {string} app @param {ActorName} actor @param {import("./api.js").Query} [query] */
export const actorLink = (app, actor, query) => h("a.name", { href: actorHref(app, actor, query) }, actorName(actor));

/** @param {number} used @param {number} allowed @param {Tone} [tone] */
export function meter(used, allowed, tone) {
  const share = allowed > 0 ? Math.min(1, used / allowed) : Number(used > 0);
  const level = share >= 1 ? "bad" : share >= 0.8 ? "warn" : "busy";
  return h(
    "div.meter",
    { class: tone ?? level, "aria-hidden": true },
    h("div", { style: { width: `${share * 100}%` } }),
  );
}

/** Rows whose value is empty are left out. @param {[string, Child][]} rows */
export const facts = (rows) =>
  h(
    "dl.facts",
    rows.map(([name, value]) => (value || value === 0) && h("div", h("dt", name), h("dd", value))),
  );

/**
 * A column is its title, its cell, and any classes. `number` aligns it right, and `tight` keeps it to its content. In a
 * narrow window `minor` hides it, and `wide` gives it a line of its own.
 * @template T
 * @param {T[]} rows
 * @param {(row: T) => string | number} keyOf
 * @param {[string, (row: T) => Child, string?][]} columns
 * @param {Child} [otherwise] What stands in for a table without rows.
 */
export function table(rows, keyOf, columns, otherwise) {
  if (!rows.length) return otherwise;
  const titles = columns.map(([title, , classes]) => h("th", { scope: "col", class: classes }, title));
  /** @param {T} row */
  const cells = (row) => columns.map(([, cell, classes]) => h("td", { class: classes }, cell(row)));
  const body = rows.map((row) => h("tr", { key: keyOf(row) }, cells(row)));
  return h("div.scroller", h("table", h("thead", h("tr", titles)), h("tbody", body)));
}

/** @param {Page<unknown>} page @param {string} [cursor] The member of the query that holds this list's cursor. */
export function pager({ next }, cursor = "cursor") {
  const { query } = place();
  /** @param {string} label @param {string | null | undefined} at */
  const link = (label, at) => h("a.button", { href: hereWith({ cursor: query.cursor, [cursor]: at }) }, label);
  const first = query[cursor] && link("First page", null);
  return (first || next) && h("footer.actions", first, next && link("Next page", next));
}

/**
 * What stands in for a page without items. It says that the list is empty only if this page is the whole list.
 * @param {Page<unknown>} page @param {Child} emptyList @param {string} [cursor] As for `pager`.
 */
export function emptyPage({ next }, emptyList, cursor = "cursor") {
  if (next) return empty("Nothing on this page", "The next page may have more.", "search");
  if (place().query[cursor]) return empty("Nothing on this page", "The first page may have more.", "search");
  return emptyList;
}

/** How a confirmation names a run. @param {ActorName & {handler: string}} run @param {string} id @returns {[string, Child][]} */
export const runFacts = (run, id) => [
  ["Actor", h("span.name", actorName(run))],
  ["Run", [run.handler, " ", h("span.mono", id)]],
];

/**
 * Links that set one member of the query.
 * @param {"tabs" | "segments"} look @param {string} name @param {string} chosen @param {[string, Child][]} options
 */
export const chooser = (look, name, chosen, options) =>
  h(
    "nav",
    { class: look, "aria-label": words(name) },
    options.map(([value, label]) =>
      h("a", { key: value, href: hereWith({ [name]: value }), "aria-current": value === chosen }, label),
    ),
  );

/** @param {string} label @param {number} amount */
export const counted = (label, amount) => [label, amount > 0 && h("span.count", amount)];

/** @param {string} label @param {() => unknown} onclick @param {string} [classes] */
export const button = (label, onclick, classes) =>
  h("button", { key: label, type: "button", class: classes, onclick }, label);
