// The list of actors, and calling their methods.

import { actorPath, appPath, get, list, path, request } from "./api.js";
import { ask, tell } from "./dialog.js";
import { h } from "./dom.js";
import { actorName } from "./format.js";
import { invocationFields, invoked } from "./invocation.js";
import { json } from "./json.js";
import { diskTiles, restoreClassButton } from "./restore.js";
import { actorHref } from "./router.js";
import { may } from "./session.js";
import { button, card, chooser, empty, emptyPage, heading, pager, prose, table, when } from "./widgets.js";

/** @import { ActorName } from "./api.js" */

/** @param {Wire.AppInfo} app @param {ActorName} [actor] The only one to offer. */
export function callButton(app, actor) {
  const methods = new Map(
    Object.entries(app.classes)
      .filter(([name]) => !actor || actor.class === name)
      .flatMap(([name, { methods }]) =>
        Object.entries(methods)
          .filter(([handler]) => may("actors.call", { class: name, name: actor?.name, handler }))
          .map(([method, signature]) => [`${name}/${method}`, signature]),
      ),
  );
  return methods.size > 0 && button("Call a method", () => askToCall(app.name, methods, actor?.name));
}

/** @param {string} app @param {Map<string, Wire.Signature>} methods @param {string} [actorName] */
function askToCall(app, methods, actorName) {
  ask({
    title: "Call a method",
    fields: ({ target }) =>
      invocationFields({ target: "Method", body: "Arguments, as JSON" }, methods, target, actorName),
    confirm: "Call",
    action: async (values, key) => {
      const { actor, member } = invoked(values, app, actorName);
      const result = await request("POST", actorPath(app, actor) + path`/call/${member}`, values.body, key);
      tell(`${member} returned`, json(result));
    },
  });
}

/** @type {import("./pages.js").Page} */
export async function actorsPage({ app, query }) {
  const classes = Object.keys(app.classes).filter((name) => may("actors.read", { class: name }));
  const choices = may("actors.read") ? ["", ...classes] : classes;
  const chosen = query.class ?? choices[0] ?? "";
  /** @type {Wire.ActorSummaryPage} */
  const page = await list(`${appPath(app.name)}/actors`, { class: chosen, cursor: query.cursor });
  const advice = prose(`An actor begins with its first write. Try \`torpor call ${app.name}/CLASS/NAME METHOD\`.`);
  /** @type {Wire.DiskUsage | false} */
  const disk = may("actors.read") && (await get(`${appPath(app.name)}/disk`));
  const actions = [restoreClassButton(app.name, chosen), callButton(app)];
  return [
    heading("Actors", { about: "Looking at an actor does not wake it.", actions }),
    disk && diskTiles(disk),
    chooser(
      "tabs",
      "class",
      chosen,
      choices.map((name) => [name, name || "All"]),
    ),
    card(null, [
      table(
        page.items,
        actorName,
        [
          ["Name", (actor) => h("a.strong.name", { href: actorHref(app.name, actor) }, actor.name)],
          ["Class", (actor) => actor.class],
          ["Created", (actor) => when(actor.created_at), "number"],
        ],
        emptyPage(page, empty("No actors yet", advice, "actors")),
      ),
      pager(page),
    ]),
  ];
}
