// JSON, for reading.

import { h } from "./dom.js";
import { count, cut } from "./format.js";

/**
 * The keywords of JSON Schema that the dashboard reads in a guest's schemas.
 * @typedef {object} Schema
 * @property {string | string[]} [type]
 * @property {Record<string, Schema>} [properties]
 * @property {string[]} [required]
 * @property {unknown} [default]
 * @property {unknown[]} [enum]
 * @property {number} [minimum]
 * @property {string} [description]
 * @property {Schema[]} [anyOf]
 * @property {Schema[]} [oneOf]
 * @property {Schema[]} [allOf]
 * @property {string} [$ref]
 * @property {Record<string, Schema>} [$defs]
 */

const MAX_SHOWN_CHARS = 20_000;
const MAX_INLINE_CHARS = 60;
const MAX_GIST_MEMBERS = 3;
const MAX_GIST_CHARS = 36;
const DIGEST = /[\da-f]{64}/;
const TOKEN = /("(?:[^"\\]|\\.)*":?|-?\d[\d.eE+-]*|true|false|null)/;

/** @param {unknown} value */
export function json(value) {
  const text = JSON.stringify(value ?? null, null, 2);
  const parts = text.slice(0, MAX_SHOWN_CHARS).split(TOKEN);
  const rest = text.length - MAX_SHOWN_CHARS;
  return h(
    "pre.json",
    parts.map((part, index) => (index % 2 ? h("span", { class: classOf(part) }, part) : part)),
    rest > 0 &&
      h(
        "button.small",
        { type: "button", onclick: () => download("value.json", text) },
        `Download, with ${count(rest)} more characters`,
      ),
  );
}

/** @param {string} token */
const classOf = (token) => (token.endsWith(":") ? "key" : token.startsWith('"') ? "string" : "literal");

/** One line, which unfolds if there is more. @param {unknown} value */
export function inlineJson(value) {
  const text = JSON.stringify(value ?? null);
  if (text.length <= MAX_INLINE_CHARS) return h("code.plain", text);
  return h("details.fold", h("summary", h("code.plain", cut(text, MAX_INLINE_CHARS))), json(value));
}

/**
 * A record of the runtime's: its first members that have a value, which unfold to all of it.
 * @param {unknown} record
 */
export function gist(record) {
  const members = Object.entries(record ?? {}).filter(([, value]) => value !== null);
  /** @param {[string, unknown]} member */
  const pair = ([name, value]) => {
    const text = typeof value === "string" ? value : JSON.stringify(value);
    return [h("span.member", h("span.muted", name), " ", cut(text, MAX_GIST_CHARS)), " "];
  };
  const shown = members.filter(([, value]) => !DIGEST.test(JSON.stringify(value))).slice(0, MAX_GIST_MEMBERS);
  return (
    members.length > 0 && h("details.fold.gist", h("summary", shown.length ? shown.map(pair) : "Details"), json(record))
  );
}

/** @param {string} name @param {string | Blob} content Text is JSON. */
export function download(name, content) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(
    content instanceof Blob ? content : new Blob([content], { type: "application/json" }),
  );
  link.download = name;
  link.click();
  URL.revokeObjectURL(link.href);
}

/** A value of a schema's shape, for someone to fill in. @param {Schema | null} schema @returns {unknown} */
export function blank(schema) {
  if (schema?.default !== undefined) return schema.default;
  if (schema?.enum) return schema.enum[0];
  switch ([schema?.type].flat()[0]) {
    case "object": {
      const members = Object.entries(schema?.properties ?? {});
      const wanted = members.filter(([name]) => schema?.required?.includes(name));
      return Object.fromEntries(wanted.map(([name, member]) => [name, blank(member)]));
    }
    case "array":
      return [];
    case "string":
      return "";
    case "boolean":
      return false;
    case "integer":
    case "number":
      return schema?.minimum ?? 0;
    default:
      return null;
  }
}
