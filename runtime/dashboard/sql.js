// An actor's database: queries, and its export.

import { Problem, post, requestBlob } from "./api.js";
import { act, ask, messageOf } from "./dialog.js";
import { h } from "./dom.js";
import { valueIn } from "./fields.js";
import { actorName, count, cut } from "./format.js";
import { download } from "./json.js";
import { refresh } from "./live.js";
import { may, sessionSignal } from "./session.js";
import { button, card, empty, notice, padded, prose, stacked, table } from "./widgets.js";

/**
 * What was typed and answered. The page is drawn again at each poll, which must not run the query again.
 * @typedef {object} Editor
 * @property {string} url The actor's.
 * @property {AbortSignal} session
 * @property {string} query
 * @property {boolean} [isBusy]
 * @property {Wire.SqlRows} [result]
 * @property {string} [error]
 */

const SCHEMA_QUERY = "SELECT type, name, sql FROM sqlite_schema";
const MAX_CELL_CHARS = 200;
const MAX_UNFOLDED_CHARS = 20_000;

/** @type {Editor | undefined} */
let latest;

/** @param {{actor: Wire.ActorInfo, url: string}} subject */
export async function sqlTab({ actor, url }) {
  if (latest?.url !== url || latest.session.aborted) latest = { url, session: sessionSignal(), query: SCHEMA_QUERY };
  const editor = latest;
  const mayManage = may("actors.manage", actor);
  const area = h("textarea.mono", {
    "aria-label": "Query",
    rows: 5,
    spellcheck: "false",
    value: editor.query,
    oninput: (/** @type {Event} */ event) => {
      editor.query = valueIn(event);
    },
    onkeydown: (/** @type {KeyboardEvent} */ event) => {
      if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) read(editor);
    },
  });
  const buttons = [
    button("Run", () => read(editor), "primary"),
    mayManage && button("Run with writes", () => write(editor, actor)),
    h("span.note", editor.isBusy ? "Running…" : "Run, or Ctrl+Enter, only reads."),
  ];
  const exportFile = async () => download(`${actor.class}-${actor.name}.sqlite`, await requestBlob(`${url}/database`));
  return [
    card(
      "Query",
      padded(h("div.stack", area, h("div.actions", buttons))),
      mayManage && button("Export the database", () => act("Exported.", exportFile), "small"),
    ),
    editor.error && h("div", { role: "alert" }, notice("bad", prose(editor.error))),
    editor.result && resultCard(editor.result),
  ];
}

/** @param {Editor} editor */
async function read(editor) {
  if (editor.isBusy) return;
  editor.isBusy = true;
  refresh();
  try {
    editor.result = await post(`${editor.url}/sql`, { query: editor.query });
    editor.error = undefined;
  } catch (error) {
    editor.result = undefined;
    editor.error = messageOf(error);
  }
  editor.isBusy = false;
  await refresh();
}

/** @param {Editor} editor @param {Wire.ActorInfo} actor */
function write(editor, actor) {
  const { query } = editor;
  ask({
    title: "Run with writes",
    text: "Its changes are committed, and the audit chain records that you made them.",
    about: [
      ["Actor", h("span.name", actorName(actor))],
      ["Query", h("pre", query)],
    ],
    confirm: "Write",
    danger: true,
    action: async () => {
      /** @type {Wire.SqlRows} */
      const result = await post(`${editor.url}/sql`, { query, write: true }).catch(warnOfDoubt);
      editor.result = result;
      editor.error = undefined;
      return result;
    },
    done: ({ changes }) => `Rows changed: ${count(changes)}.`,
  });
}

/** A write has no idempotency key, so it is not safe to repeat. @param {unknown} error @returns {never} */
function warnOfDoubt(error) {
  if (!(error instanceof Problem && error.isInDoubt)) throw error;
  throw new Error(`${error.message} It may have been done. Go back, and read the data before you try again.`);
}

/** @param {Wire.SqlRows} result */
function resultCard({ columns, rows, truncated }) {
  return card(
    "Result",
    table(
      [...rows.entries()],
      ([place]) => place,
      columns.map((name, index) => [name, ([, row]) => cell(row[index])]),
      empty("No rows", null, "search"),
    ),
    h("span.note", `Rows: ${count(rows.length)}`, truncated && ". There are more; narrow the query, or export."),
  );
}

/** @param {unknown} value */
function cell(value) {
  if (value === null) return h("span.muted", "NULL");
  if (typeof value === "object" && "base64" in value) {
    return stacked(h("code.plain", cut(String(value.base64), MAX_CELL_CHARS)), "base64");
  }
  // As JSON, an integer keeps all its digits.
  if (typeof value !== "string") return h("code.plain", JSON.stringify(value));
  if (value.length <= MAX_CELL_CHARS) return h("pre", value);
  return h("details.fold", h("summary", cut(value, MAX_CELL_CHARS)), h("pre", cut(value, MAX_UNFOLDED_CHARS)));
}
