// Work that was given up: messages to actors and to topics, alarms, and the intents of triggers.

import { actorPath, appPath, list, path, post, request } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { actorName, plural } from "./format.js";
import { inlineJson, json } from "./json.js";
import { actorHref, pageHref } from "./router.js";
import { may } from "./session.js";
import {
  actorLink,
  badge,
  button,
  card,
  empty,
  emptyPage,
  failure,
  heading,
  pager,
  stacked,
  table,
  when,
} from "./widgets.js";

/** @import { ActorName } from "./api.js" */
/** @typedef {import("./dom.js").Child} Child */
/** @typedef {[string, Child][]} About */

const CARDS_PER_PAGE = 10;
const LETTERS_PER_CARD = 5;

/** @param {ActorName} actor @returns {About[number]} */
const actorFact = (actor) => ["Actor", h("span.name", actorName(actor))];

/** @param {string} url @param {string} what @param {() => About} describe */
function redriveButton(url, what, describe) {
  const redrive = () =>
    ask({
      title: `Redrive this ${what}`,
      text: "It is tried again.",
      about: describe(),
      confirm: "Redrive",
      action: () => post(`${url}/redrive`),
      done: `The ${what} is due again.`,
    });
  return button("Redrive", redrive, "small");
}

/** @param {string} url @param {string} what @param {string} consequence @param {() => About} describe */
function settleButtons(url, what, consequence, describe) {
  const discard = () =>
    ask({
      title: `Discard this ${what}`,
      text: `${consequence} This cannot be undone.`,
      about: describe(),
      confirm: "Discard",
      danger: true,
      action: () => request("DELETE", url),
      done: `The ${what} was discarded.`,
    });
  return h("div.actions", redriveButton(url, what, describe), button("Discard", discard, "small caution"));
}

/** @param {string} app @param {ActorName} actor @param {Wire.DeadLetter} letter */
const letterButtons = (app, actor, letter) =>
  settleButtons(`${actorPath(app, actor)}/dead-letters/${letter.seq}`, "message", "It is never delivered.", () => [
    actorFact(actor),
    ["Message", `${letter.method} #${letter.seq}`],
    ["Sender", letter.sender],
    ["Arguments", json(letter.arguments)],
  ]);

export const noLetters = () =>
  empty("No dead letters", "A message shows here once its attempts have run out.", "check");

/** @param {string} app @param {ActorName} actor @param {Wire.DeadLetter[]} letters @param {Child} otherwise */
export const letterTable = (app, actor, letters, otherwise) =>
  table(
    letters,
    ({ seq }) => seq,
    [
      ["Message", (letter) => stacked([h("strong", letter.method), ` #${letter.seq}`], inlineJson(letter.arguments))],
      ["Error", ({ error, attempts }) => stacked(failure(error), `after ${plural(attempts, "attempt")}`), "wide"],
      ["Given up", ({ at, sender }) => stacked(when(at), sender && `from ${sender}`), "number minor"],
      ["", (letter) => may("actors.manage", actor) && letterButtons(app, actor, letter), "number"],
    ],
    otherwise,
  );

/** @param {string} app @param {Wire.IntentInfo} intent */
function intentButtons(app, intent) {
  const url = `${actorPath(app, intent)}/intents/${intent.id}`;
  /** @returns {About} */
  const describe = () => [
    actorFact(intent),
    ["Intent", `${intent.trigger} #${intent.id}`],
    ["Input", json(intent.input)],
  ];
  if (intent.status === "dead") return settleButtons(url, "intent", "It is removed without any commit.", describe);
  const cancel = () =>
    ask({
      title: "Cancel this intent",
      about: describe(),
      confirm: "Cancel the intent",
      danger: true,
      action: () => post(`${url}/cancel`),
      done: "The intent was told to stop.",
    });
  return !intent.stream && button("Cancel", cancel, "small caution");
}

/** @param {string} app @param {Wire.IntentInfo[]} intents @param {Child} otherwise */
export const intentTable = (app, intents, otherwise) =>
  table(
    intents,
    (intent) => `${actorName(intent)} ${intent.id}`,
    [
      ["Intent", (intent) => stacked([h("strong", intent.trigger), ` #${intent.id}`], inlineJson(intent.input))],
      ["Actor", (intent) => stacked(actorLink(app, intent, { tab: "triggers" }), badge(intent.status))],
      [
        "Error",
        ({ error, failures }) => error && stacked(failure(error), `after ${plural(failures, "failure")}`),
        "wide",
      ],
      ["Made", ({ created_at, due_at }) => stacked(when(created_at), due_at && ["due ", when(due_at)]), "number minor"],
      ["", (intent) => may("actors.manage", intent) && intentButtons(app, intent), "number"],
    ],
    otherwise,
  );

/** @param {string} app @param {ActorName} actor @param {Wire.Error | null | undefined} error */
export const alarmButton = (app, actor, error) =>
  may("actors.manage", actor) &&
  redriveButton(`${actorPath(app, actor)}/alarm`, "alarm", () => [actorFact(actor), ["Last error", failure(error)]]);

/** @param {string} app @param {Wire.DeadAlarm[]} alarms @param {Child} otherwise */
const alarmTable = (app, alarms, otherwise) =>
  table(
    alarms,
    actorName,
    [
      ["Actor", (alarm) => actorLink(app, alarm)],
      ["Error", ({ error, failures }) => stacked(failure(error), `after ${plural(failures, "failure")}`), "wide"],
      ["Given up", ({ at }) => when(at), "number minor"],
      ["", (alarm) => alarmButton(app, alarm, alarm.error), "number"],
    ],
    otherwise,
  );

/** @param {string} app @param {ActorName} actor */
async function lettersCard(app, actor) {
  /** @type {Wire.DeadLetterPage} */
  const letters = await list(`${actorPath(app, actor)}/dead-letters`, { limit: LETTERS_PER_CARD });
  const more = letters.next && h("a", { href: actorHref(app, actor, { tab: "inbox" }) }, "All of them");
  return (
    letters.items.length > 0 &&
    h(
      "div",
      { key: actorName(actor) },
      card(["Messages to ", actorLink(app, actor)], letterTable(app, actor, letters.items, null), more),
    )
  );
}

/** @param {string} app @param {string} topic */
async function topicCard(app, topic) {
  const url = appPath(app) + path`/topics/${topic}/dead-letters`;
  /** @type {Wire.TopicDeadLetterPage} */
  const letters = await list(url, { limit: LETTERS_PER_CARD });
  /** @param {Wire.TopicDeadLetter} letter */
  const buttons = (letter) =>
    settleButtons(`${url}/${letter.seq}`, "message", "It never starts its run.", () => [
      ["Topic", h("span.name", topic)],
      ["Message", `${letter.subscription} #${letter.seq}`],
      ["Payload", json(letter.payload)],
    ]);
  const rows = table(letters.items, ({ seq }) => seq, [
    [
      "Subscription",
      (letter) => stacked([h("strong", letter.subscription), ` #${letter.seq}`], inlineJson(letter.payload)),
    ],
    ["Error", ({ error }) => failure(error), "wide"],
    ["Emitted", ({ at }) => when(at), "number minor"],
    ["", (letter) => may("actors.manage") && buttons(letter), "number"],
  ]);
  const more = letters.next && h("span.note", `The first ${letters.items.length}`);
  return (
    rows && h("div", { key: `topic ${topic}` }, card(["Messages to the topic ", h("span.name", topic)], rows, more))
  );
}

/** @type {import("./pages.js").Page} */
export async function deadLettersPage({ app: { name: app }, query }) {
  /** @type {[Wire.ActorSummaryPage, Wire.TopicSummaryPage, Wire.IntentInfoPage, Wire.DeadAlarmPage]} */
  const [actors, topics, intents, alarms] = await Promise.all([
    list(`${appPath(app)}/dead-letters`, { limit: CARDS_PER_PAGE, cursor: query.cursor }),
    list(`${appPath(app)}/dead-letters/topics`, { limit: CARDS_PER_PAGE, cursor: query.topics }),
    list(`${appPath(app)}/dead-intents`, { cursor: query.intents }),
    list(`${appPath(app)}/dead-alarms`, { cursor: query.alarms }),
  ]);
  const cards = await Promise.all(actors.items.map((actor) => lettersCard(app, actor)));
  const topicCards = await Promise.all(topics.items.map(({ name }) => topicCard(app, name)));
  const noEmits = empty("No dead emits", "A message shows here if it starts no run of a subscription.", "check");
  const deadRuns = may("runs.read") && h("a.button", { href: pageHref(app, "runs", { only: "dead" }) }, "Dead runs");
  const noIntents = empty("No dead triggers", "An intent shows here once its attempts have run out.", "check");
  const noAlarms = empty("No dead alarms", "An alarm shows here once its attempts have run out.", "check");
  return [
    heading("Dead letters", {
      about: "Work whose attempts ran out. Mend the cause, and then redrive it.",
      actions: deadRuns,
    }),
    h(
      "div.stack.compact",
      cards.some(Boolean) ? cards : card("Messages to actors", emptyPage(actors, noLetters())),
      pager(actors),
      topicCards.some(Boolean) ? topicCards : card("Messages to topics", emptyPage(topics, noEmits, "topics")),
      pager(topics, "topics"),
      card("Triggers", [
        intentTable(app, intents.items, emptyPage(intents, noIntents, "intents")),
        pager(intents, "intents"),
      ]),
      card("Alarms", [alarmTable(app, alarms.items, emptyPage(alarms, noAlarms, "alarms")), pager(alarms, "alarms")]),
    ),
  ];
}
