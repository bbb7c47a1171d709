// Keyboard shortcuts, and going to a thing by its id.

import { appPath, items, path } from "./api.js";
import { ask, tell } from "./dialog.js";
import { h } from "./dom.js";
import { field, input } from "./fields.js";
import { parseActor } from "./format.js";
import { mayOpen, SECTIONS } from "./pages.js";
import { actorHref, go, pageHref, runHref } from "./router.js";
import { may } from "./session.js";
import { facts } from "./widgets.js";

/** @param {string} app */
export function find(app) {
  const hint = "A run's id, a job's id, an effect's idempotency key, or an actor as CLASS/NAME.";
  ask({
    title: `Find in ${app}`,
    fields: () => field("Id or actor", input("wanted", { required: true }), hint),
    confirm: "Open",
    action: async ({ wanted }) => go(await locate(app, wanted.trim())),
  });
}

/** @param {string} app @param {string} wanted */
async function locate(app, wanted) {
  if (wanted.includes("/")) return actorHref(app, parseActor(wanted));
  if (!may("runs.read")) return runHref(app, wanted);
  /** @type {Wire.Link[]} */
  const causes = await items(appPath(app) + path`/why/${wanted}`);
  return runHref(app, causes.find(({ kind }) => kind === "run")?.id ?? wanted);
}

export function showKeys() {
  /** @type {[string, string[]][]} */
  const shortcuts = SECTIONS.filter(mayOpen).map(({ title, key }) => [title, ["g", key]]);
  shortcuts.push(["Find", ["/"]], ["This list", ["?"]]);
  tell("Keyboard shortcuts", facts(shortcuts.map(([title, keys]) => [title, keys.map((key) => [h("kbd", key), " "])])));
}

/** @param {() => string | undefined} currentApp */
export function listenForKeys(currentApp) {
  let previous = "";
  addEventListener("keydown", (event) => {
    const app = currentApp();
    const isTyping = event.target instanceof Element && event.target.closest("input, select, textarea, dialog");
    if (!app || isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
    const section = previous === "g" && SECTIONS.filter(mayOpen).find(({ key }) => key === event.key);
    previous = event.key;
    if (section) go(pageHref(app, section.id));
    else if (event.key === "/") find(app);
    else if (event.key === "?") showKeys();
    else return;
    event.preventDefault();
  });
}
