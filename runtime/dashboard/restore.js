// Going back in time, and disk use.

import { appPath, path, post } from "./api.js";
import { ask, tell } from "./dialog.js";
import { h } from "./dom.js";
import { field, input, select } from "./fields.js";
import { actorName, count, size } from "./format.js";
import { may } from "./session.js";
import { button, card, facts, failure, meter, padded, prose, tile, when } from "./widgets.js";

/** @typedef {import("./dialog.js").Values} Values */

const WHAT_GOES_BACK =
  "Fields, storage, SQL and the alarm go back. The ledger, conversations and messages stay as they are.";

/** @type {[string, string][]} */
const POINTS = [
  ["at", "A time"],
  ["bookmark", "A bookmark"],
  ["before_version", "Just before a deployment"],
];

/** @param {Wire.DiskUsage} disk */
export const diskTiles = (disk) =>
  h(
    "div.tiles",
    tile("Data", size(disk.data_bytes), [
      `of a quota of ${size(disk.quota_bytes)}`,
      meter(disk.data_bytes, disk.quota_bytes),
    ]),
    tile("History", size(disk.history_bytes), "old values, kept for going back"),
  );

/** @param {Partial<Values>} values @param {[string, string][]} points */
function pointFields(values, points) {
  const chosen = values.point ?? points[0][0];
  return [
    field("Point in time", select("point", points)),
    chosen === "at" && field("Local time", input("at", { type: "datetime-local", step: 1, required: true })),
    chosen === "bookmark" && field("Bookmark's id", input("bookmark", { required: true })),
    chosen === "before_version" && field("Version", input("version", { type: "number", min: 1, required: true })),
  ];
}

/** The members of a request that name the chosen point. @param {Values} values */
function pointOf(values) {
  if (values.point === "at") return { at: new Date(values.at).toISOString() };
  if (values.point === "bookmark") return { bookmark: values.bookmark.trim() };
  if (values.point === "before_version") return { before_version: Number(values.version) };
  return {};
}

/** @param {string} id */
const bookmarkText = (id) => h("code", id);

/** @param {string} url */
function askToBookmark(url) {
  ask({
    title: "Bookmark this actor",
    text: "It can be restored to exactly this state, for as long as its history is kept.",
    confirm: "Bookmark",
    action: async () => {
      /** @type {Wire.Bookmark} */
      const bookmark = await post(`${url}/bookmarks`, {});
      tell("Bookmarked", facts([["Bookmark's id", bookmarkText(bookmark.id)]]));
    },
  });
}

/** @param {string} url @param {Wire.ActorInfo} actor */
function askToRestore(url, actor) {
  ask({
    title: "Restore this actor",
    text: WHAT_GOES_BACK,
    about: [["Actor", actorName(actor)]],
    fields: (values) => pointFields(values, POINTS),
    confirm: "Restore",
    danger: true,
    action: async (values, key) => {
      /** @type {Wire.Restored} */
      const restored = await post(`${url}/restore`, pointOf(values), key);
      tell(
        "Restored",
        facts([
          ["As of", when(restored.as_of)],
          ["Bookmark that undoes it", bookmarkText(restored.bookmark)],
        ]),
      );
    },
  });
}

/** @param {string} url @param {Wire.ActorInfo} actor */
function askToCopy(url, actor) {
  ask({
    title: "Copy this actor",
    text: "The copy gets its fields, storage, SQL and alarm.",
    about: [["Actor", actorName(actor)]],
    fields: (values) => [
      field("The copy's name", input("name", { required: true })),
      pointFields(values, [["now", "Now"], ...POINTS]),
    ],
    confirm: "Copy",
    action: (values) => post(`${url}/copy`, { name: values.name, ...pointOf(values) }),
    done: "Copied.",
  });
}

/** @type {import("./actor.js").Tab} */
export async function historyTab({ actor, url }) {
  if (!actor.restorable_from) {
    const off = prose("Its class keeps none. Set `history` for the class in torpor.toml.");
    return [diskTiles(actor.disk), card("History", padded(h("p.muted", off)))];
  }
  const actions = may("actors.manage", actor) && [
    button("Bookmark", () => askToBookmark(url), "small"),
    button("Copy", () => askToCopy(url, actor), "small"),
    button("Restore", () => askToRestore(url, actor), "small"),
  ];
  return [diskTiles(actor.disk), card("History", facts([["Goes back to", when(actor.restorable_from)]]), actions)];
}

/** @param {string} app @param {string} className */
function askToRestoreClass(app, className) {
  ask({
    title: "Restore all actors of this class",
    text: `${WHAT_GOES_BACK} Halt the class first, so that no actor works meanwhile.`,
    about: [["Class", className]],
    fields: (values) => pointFields(values, POINTS),
    confirm: "Restore all",
    danger: true,
    action: async (values) => {
      /** @type {Wire.ClassRestore} */
      const done = await post(appPath(app) + path`/classes/${className}/restore`, pointOf(values));
      tell(
        done.failed > 0 ? "Some actors could not be restored" : "Restored",
        facts([
          ["Restored", count(done.restored)],
          ["Unchanged", count(done.unchanged)],
          ["Failed", count(done.failed)],
          ["First failure", failure(done.error)],
          ["Bookmark that undoes it", bookmarkText(done.bookmark)],
        ]),
      );
    },
  });
}

/** @param {string} app @param {string} className Empty if no class is chosen. */
export const restoreClassButton = (app, className) =>
  className !== "" &&
  may("actors.manage", { class: className }) &&
  button("Restore the class", () => askToRestoreClass(app, className));
