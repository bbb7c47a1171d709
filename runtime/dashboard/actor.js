// One actor, with all that it keeps.

import { callButton } from "./actors.js";
import { actorPath, appPath, get, items, list, Problem, path, post } from "./api.js";
import { alarmButton, intentTable, letterTable, noLetters } from "./dead-letters.js";
import { act } from "./dialog.js";
import { h } from "./dom.js";
import { eraseActorButton } from "./erase.js";
import { filter } from "./fields.js";
import { count, cut } from "./format.js";
import { inlineJson, json } from "./json.js";
import { historyTab } from "./restore.js";
import { hereWith, pageHref } from "./router.js";
import { startButton } from "./run-actions.js";
import { runTable } from "./runs.js";
import { may, maySomewhere } from "./session.js";
import { sqlTab } from "./sql.js";
import {
  badge,
  button,
  card,
  chooser,
  counted,
  empty,
  emptyPage,
  facts,
  failure,
  heading,
  padded,
  pager,
  stacked,
  table,
  tile,
  when,
} from "./widgets.js";

/** @typedef {{app: string, actor: Wire.ActorInfo, url: string, query: import("./pages.js").Visit["query"]}} Subject */
/** @typedef {(subject: Subject) => Promise<import("./dom.js").Child>} Tab */

const LOG_LINES_SHOWN = 500;

/** @type {import("./pages.js").Page} */
export async function actorPage({ app, names: [className, name], query }) {
  const url = actorPath(app.name, { class: className, name });
  const named = { class: className, name };
  const back = h("a", { href: pageHref(app.name, "actors") }, "Actors");
  const actions = [eraseActorButton(app.name, named), callButton(app, named), startButton(app, named)];
  /** @type {Wire.ActorInfo | null} */
  const actor = await get(url).catch((error) => {
    if (error instanceof Problem && error.status === 404 && Object.hasOwn(app.classes, className)) return null;
    throw error;
  });
  if (!actor) {
    // A run alone stores nothing in its actor.
    const about = `Of the class ${className}. It has stored nothing.`;
    return [
      heading(name, { back, about, actions }),
      maySomewhere("runs.read") && (await runsTab({ app: app.name, url, query })),
    ];
  }
  /** @type {[string, import("./dom.js").Child, Tab][]} */
  const tabs = [
    ["", "State", stateTab],
    ["sql", "SQL", sqlTab],
    ["ledger", counted("Ledger", actor.facts), ledgerTab],
    ["projections", "Projections", projectionsTab],
    ["inbox", counted("Inbox", actor.inbox + actor.dead_letters), inboxTab],
    ["triggers", counted("Triggers", actor.intents), triggersTab],
    ["sockets", counted("Sockets", actor.sockets), socketsTab],
    ["history", "History", historyTab],
    ["logs", "Logs", logsTab],
  ];
  if (maySomewhere("runs.read")) tabs.splice(1, 0, ["runs", "Runs", runsTab]);
  const [chosen, , tab] = tabs.find(([id]) => id === query.tab) ?? tabs[0];
  return [
    heading(name, {
      back,
      status: actor.resident ? badge("in_memory", "good") : badge("asleep"),
      about: [`Of the class ${className}, created `, when(actor.created_at)],
      actions,
    }),
    chooser(
      "tabs",
      "tab",
      chosen,
      tabs.map(([id, label]) => [id, label]),
    ),
    h("div.stack", { key: chosen }, await tab({ app: app.name, actor, url, query })),
  ];
}

/** @type {Tab} */
async function stateTab({ app, actor, url, query }) {
  /** @type {Wire.StorageEntryPage} */
  const page = await list(`${url}/storage`, { prefix: query.prefix, cursor: query.cursor });
  const entries = table(
    page.items,
    ({ key }) => key,
    [
      ["Key", ({ key }) => h("span.mono.name", key)],
      [
        "Value",
        ({ value, base64 }) =>
          base64 === undefined ? inlineJson(value) : stacked(h("code.plain", cut(base64, 200)), "base64"),
      ],
    ],
    emptyPage(
      page,
      empty(
        query.prefix ? "No key has that prefix" : "Its storage is empty",
        "What the actor keeps by key shows here.",
        "layers",
      ),
    ),
  );
  return [
    h("div.columns.sided", card("Fields", padded(json(actor.fields))), alarmCard(app, actor)),
    card("Storage", [entries, pager(page)], filter("prefix", "Key prefix")),
  ];
}

/** @param {string} app @param {Wire.ActorInfo} actor */
function alarmCard(app, actor) {
  const { alarm } = actor;
  if (!alarm) return card("Alarm", padded(h("p.muted", "None is set.")));
  return card(
    "Alarm",
    facts([
      ["Due", when(alarm.due_at) ?? badge("dead")],
      ["Failures", alarm.failures],
      ["Error", failure(alarm.error)],
    ]),
    !alarm.due_at && alarmButton(app, actor, alarm.error),
  );
}

/** @param {Omit<Subject, "actor">} subject */
async function runsTab({ app, url, query }) {
  /** @type {Wire.RunInfoPage} */
  const page = await list(`${url}/runs`, { cursor: query.cursor });
  return card(null, [runTable(app, page.items, emptyPage(page, null)), pager(page)]);
}

/** @type {Tab} */
async function ledgerTab({ url, query }) {
  /** @type {Wire.FactPage} */
  const page = await list(`${url}/events`, { reverse: true, cursor: query.cursor });
  return card("Facts, the newest first", [
    table(
      page.items,
      ({ seq }) => seq,
      [
        ["No.", ({ seq }) => seq, "tight"],
        ["Kind", ({ kind }) => h("strong", kind)],
        ["Payload", ({ payload }) => inlineJson(payload), "wide"],
        ["When", ({ at }) => when(at), "number minor"],
      ],
      empty("No facts", "What the actor appends to its ledger shows here.", "layers"),
    ),
    pager(page),
  ]);
}

/** @type {Tab} */
async function projectionsTab({ actor, url, query }) {
  /** @type {Wire.ProjectionState[]} */
  const projections = await items(`${url}/projections`);
  const chosen = projections.find(({ kind }) => kind === query.projection) ?? projections.at(0);
  /** @param {string} kind */
  const rebuild = (kind) => act("The rebuild has begun.", () => post(url + path`/projections/${kind}/rebuild`));
  /** @type {Wire.ProjectionRowPage | false} */
  const rows =
    chosen?.status === "ready" && (await list(url + path`/projections/${chosen.kind}/rows`, { cursor: query.cursor }));
  return [
    card(
      null,
      table(
        projections,
        ({ kind }) => kind,
        [
          [
            "Projection",
            ({ kind, version }) =>
              stacked(h("a.strong", { href: hereWith({ projection: kind }) }, kind), `version ${version}`),
          ],
          ["Status", ({ status, error }) => stacked(badge(status), failure(error))],
          ["Folded", ({ through, last_seq }) => `${count(through)} of ${count(last_seq)}`, "number minor"],
          ["", ({ kind }) => may("actors.manage", actor) && button("Rebuild", () => rebuild(kind), "small"), "number"],
        ],
        empty("No projections", "This class folds none from its ledger.", "layers"),
      ),
    ),
    rows &&
      card(`Rows of ${chosen?.kind}`, [
        table(
          rows.items,
          ({ identity }) => identity,
          [
            ["Identity", ({ identity }) => h("span.mono.name", identity)],
            ["State", ({ state }) => inlineJson(state)],
          ],
          emptyPage(rows, empty("No rows", "No fact that it reads has been appended.", "layers")),
        ),
        pager(rows),
      ]),
  ];
}

/** @type {Tab} */
async function inboxTab({ app, actor, url, query }) {
  /** @type {Wire.DeadLetterPage} */
  const page = await list(`${url}/dead-letters`, { cursor: query.cursor });
  return [
    h(
      "div.tiles",
      tile("Inbox", count(actor.inbox), "messages that wait for it"),
      tile("Outbox", count(actor.outbox), "not yet delivered"),
      tile("Dead letters", count(actor.dead_letters), "given up"),
    ),
    card("Dead letters", [letterTable(app, actor, page.items, emptyPage(page, noLetters())), pager(page)]),
  ];
}

/** @type {Tab} */
async function triggersTab({ app, url, query }) {
  /** @type {Wire.IntentInfoPage} */
  const page = await list(`${url}/intents`, { cursor: query.cursor });
  const settled = empty("Nothing is unsettled", "Intents and streams show here until their commit.", "check");
  return card(null, [intentTable(app, page.items, emptyPage(page, settled)), pager(page)]);
}

/** @type {Tab} */
async function socketsTab({ url }) {
  /** @type {Wire.SocketInfo[]} */
  const sockets = await items(`${url}/sockets`);
  return card(
    null,
    table(
      sockets,
      ({ id }) => id,
      [
        ["Socket", ({ id, tags }) => stacked(h("span.mono", id), tags.join(", "))],
        ["Attachment", ({ attachment }) => inlineJson(attachment)],
        ["Claims", ({ claims }) => inlineJson(claims), "minor"],
        ["Opened", ({ opened_at }) => when(opened_at), "number"],
      ],
      empty("No open sockets", "The clients that are connected to this actor show here.", "world"),
    ),
  );
}

/** @type {Tab} */
async function logsTab({ app, actor }) {
  /** @type {Wire.LogLine[]} */
  const lines = await items(`${appPath(app)}/logs`, { class: actor.class, name: actor.name });
  return card(
    "Logs, the newest first",
    table(
      lines.slice(-LOG_LINES_SHOWN).reverse(),
      ({ seq }) => seq,
      [
        ["When", ({ at }) => when(at), "tight"],
        ["Stream", ({ stream }) => h("span.muted", stream), "tight minor"],
        ["Text", ({ text }) => h("pre", text), "wide"],
      ],
      empty("Nothing is logged", "What it has printed since the server started shows here.", "menu"),
    ),
  );
}
