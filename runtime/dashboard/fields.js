// The fields of forms.

import { h } from "./dom.js";
import { go, hereWith, place } from "./router.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./dom.js").Props} Props */
/** An option is its value, or its value and its label. @typedef {string | [string, string]} Option */

/** @param {string} label @param {Child} control @param {Child} [hint] */
export const field = (label, control, hint) =>
  h("div.field", h("label", h("span", label), control), hint && h("p.note", hint));

/** @param {string} name @param {Props} [props] */
export const input = (name, props) => h("input", { name, autocomplete: "off", spellcheck: "false", ...props });

/** @param {string} name @param {Option[]} options @param {Props} [props] */
export function select(name, options, props) {
  const pairs = options.map((option) => (typeof option === "string" ? [option, option] : option));
  return h(
    "select",
    { name, ...props },
    pairs.map(([value, label]) => h("option", { key: value, value }, label)),
  );
}

/** @param {string} name @param {string} label */
export const checkbox = (name, label) => h("label.checkbox", h("input", { name, type: "checkbox" }), label);

/** @param {unknown} value */
export const jsonText = (value) => JSON.stringify(value, null, 2);

/** Its text is sent as it is typed, so no number is rounded. @param {string} name @param {unknown} value @param {string} [key] */
export const jsonArea = (name, value, key) =>
  h("textarea.mono", { name, key, rows: 6, spellcheck: "false", value: jsonText(value) });

/** @param {Event} event */
export const valueIn = (event) => /** @type {HTMLInputElement} */ (event.target).value;

/** @param {HTMLFormElement} form @returns {Record<string, string>} */
export const valuesOf = (form) =>
  Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]));

/**
 * A control that is tied to one member of the page's query: a choice if it has options, and otherwise text.
 * @param {string} name @param {string} label @param {Option[]} [options]
 */
export function filter(name, label, options) {
  const value = place().query[name] ?? "";
  const props = {
    "aria-label": label,
    value,
    onchange: (/** @type {Event} */ event) => go(hereWith({ [name]: valueIn(event) })),
  };
  return options
    ? select(name, [["", `Any ${label.toLowerCase()}`], ...options], props)
    : input(name, { ...props, placeholder: label });
}
