// Erasing an actor or a run, and deleting an app. None can be undone, so each asks for a name to be typed.

import { actorPath, appPath, post, request, runPath } from "./api.js";
import { ask } from "./dialog.js";
import { field, input } from "./fields.js";
import { go, href, pageHref } from "./router.js";
import { isServerAdmin, may } from "./session.js";
import { button, runFacts } from "./widgets.js";

/**
 * @param {string} word What must be typed.
 * @param {Omit<import("./dialog.js").Question<unknown>, "action">} question
 * @param {() => Promise<unknown>} erase
 * @param {string} next The page to show afterwards.
 */
function askToErase(word, question, erase, next) {
  ask({
    ...question,
    danger: true,
    fields: () => field(`To confirm, type ${word}`, input("typed", { required: true })),
    action: async ({ typed }) => {
      if (typed !== word) throw new Error(`Type \`${word}\` exactly. Nothing was removed.`);
      await erase();
      go(next);
    },
  });
}

/** @param {string} app @param {import("./api.js").ActorName} actor */
export function eraseActorButton(app, actor) {
  const question = {
    title: "Erase this actor",
    text: "This removes its state, history, runs, messages and logs for good, and makes its name in the audit chain unreadable. Active runs get no clean-up.",
    confirm: "Erase the actor",
    done: "The actor was erased.",
  };
  const erase = () => post(`${actorPath(app, actor)}/erase`);
  const open = () => askToErase(actor.name, question, erase, pageHref(app, "actors"));
  return may("data.erase", actor) && button("Erase", open, "caution");
}

/** @param {string} app @param {Wire.RunInfo} run */
export function eraseRunButton(app, run) {
  const question = {
    title: "Erase this run",
    text: "This removes it and its descendants for good, with their logs, artifacts and events. An active run gets no clean-up.",
    about: runFacts(run, run.id),
    confirm: "Erase the run",
    done: "The run was erased.",
  };
  const erase = () => post(`${runPath(app, run.id)}/erase`);
  const open = () => askToErase(run.id.slice(0, 8), question, erase, pageHref(app, "runs"));
  return may("data.erase", run) && button("Erase", open, "caution");
}

/** @param {string} app */
export function deleteAppButton(app) {
  const question = {
    title: "Delete this app",
    text: "This removes all its actors, runs, versions, secrets and tokens for good. Only its audit chain stays.",
    confirm: "Delete the app",
    done: "The app was deleted.",
  };
  const open = () => askToErase(app, question, () => request("DELETE", appPath(app)), href([]));
  return isServerAdmin() && button("Delete the app", open, "caution");
}
