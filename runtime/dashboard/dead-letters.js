// Work that was given up: messages, and the intents of triggers.

import { actorPath, appPath, list, post, request } from "./api.js";
import { act, ask } from "./dialog.js";
import { h } from "./dom.js";
import { actorName, plural } from "./format.js";
import { inlineJson } from "./json.js";
import { actorHref, pageHref } from "./router.js";
import { may } from "./session.js";
import { actorLink, badge, button, card, empty, failure, heading, pager, stacked, table, when } from "./widgets.js";

const ACTORS_PER_PAGE = 10;
const LETTERS_PER_ACTOR = 5;

/** @param {string} url @param {string} what @param {string} consequence */
function settleButtons(url, what, consequence) {
  const discard = () =>
    ask({
      title: `Discard this ${what}`,
      text: `${consequence} This cannot be undone.`,
      confirm: "Discard",
      danger: true,
      action: () => request("DELETE", url),
      done: `The ${what} was discarded.`,
    });
  const redrive = () => act(`The ${what} is queued again.`, () => post(`${url}/redrive`));
  return h("div.actions", button("Redrive", redrive, "small"), button("Discard", discard, "small caution"));
}

/** @param {string} app @param {Wire.ActorName} actor @param {Wire.DeadLetter[]} letters */
export const letterTable = (app, actor, letters) =>
  table(
    letters,
    ({ seq }) => seq,
    [
      ["Message", (letter) => stacked(h("strong", letter.method), inlineJson(letter.arguments))],
      ["Error", ({ error, attempts }) => stacked(failure(error), `after ${plural(attempts, "attempt")}`), "wide"],
      ["Given up", ({ at, sender }) => stacked(when(at), sender && `from ${sender}`), "number minor"],
      [
        "",
        ({ seq }) =>
          may("actors.manage", actor) &&
          settleButtons(`${actorPath(app, actor)}/dead-letters/${seq}`, "message", "It is never delivered."),
        "number",
      ],
    ],
    empty("No dead letters", "A message shows here once its attempts have run out.", "check"),
  );

/** @param {string} app @param {Wire.Intent} intent */
function intentButtons(app, intent) {
  const url = `${actorPath(app, intent)}/intents/${intent.id}`;
  if (intent.status === "dead") return settleButtons(url, "intent", "It is removed without any commit.");
  const cancel = () =>
    ask({
      title: "Cancel this intent",
      confirm: "Cancel the intent",
      danger: true,
      action: () => post(`${url}/cancel`),
      done: "The intent was told to stop.",
    });
  return !intent.stream && button("Cancel", cancel, "small caution");
}

/** @param {string} app @param {Wire.Intent[]} intents @param {import("./dom.js").Child} otherwise */
export const intentTable = (app, intents, otherwise) =>
  table(
    intents,
    (intent) => `${actorName(intent)} ${intent.id}`,
    [
      [
        "Trigger",
        (intent) =>
          stacked(
            h("strong", intent.trigger),
            intent.input === null ? actorLink(app, intent, { tab: "triggers" }) : inlineJson(intent.input),
          ),
      ],
      ["Status", ({ status }) => badge(status)],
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

/** @type {import("./pages.js").Page} */
export async function deadLettersPage({ app: { name: app }, query }) {
  /** @type {[Wire.Page<Wire.ActorSummary>, Wire.Page<Wire.Intent>]} */
  const [actors, intents] = await Promise.all([
    list(`${appPath(app)}/dead-letters`, { limit: ACTORS_PER_PAGE, cursor: query.cursor }),
    list(`${appPath(app)}/dead-intents`),
  ]);
  const cards = await Promise.all(
    actors.items.map(async (actor) => {
      /** @type {Wire.Page<Wire.DeadLetter>} */
      const letters = await list(`${actorPath(app, actor)}/dead-letters`, { limit: LETTERS_PER_ACTOR });
      const more = letters.next && h("a", { href: actorHref(app, actor, { tab: "inbox" }) }, "All of them");
      return h(
        "div",
        { key: actorName(actor) },
        card(["Messages to ", actorLink(app, actor)], letterTable(app, actor, letters.items), more),
      );
    }),
  );
  const deadRuns = may("runs.read") && h("a.button", { href: pageHref(app, "runs", { only: "dead" }) }, "Dead runs");
  return [
    heading("Dead letters", {
      about: "Work whose attempts ran out. Mend the cause, and then redrive it.",
      actions: deadRuns,
    }),
    cards.length
      ? cards
      : card("Messages", empty("No dead letters", "A message shows here once its attempts have run out.", "check")),
    pager(actors),
    card(
      "Triggers",
      intentTable(
        app,
        intents.items,
        empty("No dead triggers", "An intent shows here once its attempts have run out.", "check"),
      ),
      intents.next && h("span.note", `The first ${intents.items.length}`),
    ),
  ];
}
