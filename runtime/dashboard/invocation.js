// The fields that starting a run and calling a method have in common: which one, on which actor, and with what.

import { h } from "./dom.js";
import { field, input, jsonArea, select } from "./fields.js";
import { parseActor } from "./format.js";
import { blank } from "./json.js";
import { prose } from "./widgets.js";

/** @import { Schema } from "./json.js" */
/** @typedef {import("./dom.js").Child} Child */

/** A schema can refer to itself. */
const MAX_DEPTH = 3;
const MAX_LISTED_ARGUMENTS = 200;

/**
 * None is chosen at first, since any of them may change or destroy something.
 * @param {{target: string, body: string}} labels
 * @param {Map<string, Wire.Signature>} signatures By `class/name`.
 * @param {string | undefined} target The one that is chosen.
 * @param {string} [actorName]
 */
export function invocationFields(labels, signatures, target, actorName) {
  const signature = signatures.get(target ?? "");
  // The server passes a guest's schema on as any JSON.
  const schema = /** @type {Schema | null} */ (signature?.input);
  const choices = select("target", [["", "Choose one"], ...signatures.keys()], { required: true });
  return [
    field(labels.target, choices, signature?.description),
    field("Actor's name", input("name", { required: true, value: actorName })),
    signature && [field(labels.body, jsonArea("body", blank(schema), target)), argumentList(schema)],
  ];
}

/**
 * The actor and the method or handler that the fields name.
 *
 * Any name makes a new actor, so one that looks badly pasted is refused unless it is that of the page's own actor.
 * @param {Record<string, string>} values @param {string} app @param {string} [pageActorName]
 */
export function invoked({ target, name }, app, pageActorName) {
  const { class: className, name: member } = parseActor(target);
  const trimmed = name.trim();
  const prefix = [`${app}/${className}/`, `${className}/`].find((prefix) => trimmed.startsWith(prefix)) ?? "";
  const likely = trimmed.slice(prefix.length);
  if (likely !== name && name !== pageActorName) {
    throw new Error(
      `The name "${name}" would be another actor than "${likely}". Correct it, or do this from that actor's own page.`,
    );
  }
  return { actor: { class: className, name }, member };
}

/**
 * Lists every argument. Optional ones stay out of the JSON, since leaving one out can differ from any value.
 * @param {Schema | null} root
 */
function argumentList(root) {
  /** The schema itself, and all that it refers to or offers. @param {Schema} schema @returns {Schema[]} */
  const alternatives = (schema) =>
    [schema, ...(schema.anyOf ?? schema.oneOf ?? schema.allOf ?? [])].map(
      (own) => root?.$defs?.[own.$ref?.split("/").at(-1) ?? ""] ?? own,
    );
  /** @param {Schema} schema */
  const typeOf = (schema) => {
    const types = alternatives(schema).flatMap(
      (own) => own.enum?.map((value) => JSON.stringify(value)) ?? own.type ?? [],
    );
    return [...new Set(types)].join(" or ") || "any value";
  };
  /** @type {Child[]} */
  const rows = [];
  /** @param {Schema} schema @param {string[]} parents */
  function addMembers(schema, parents) {
    for (const { properties = {}, required = [] } of alternatives(schema)) {
      for (const [name, member] of Object.entries(properties)) {
        if (parents.length > 0 && rows.length >= MAX_LISTED_ARGUMENTS) return;
        const need = required.includes(name) ? "required" : "optional";
        const byDefault = member.default !== undefined && `, by default ${JSON.stringify(member.default)}`;
        const description = member.description && [". ", prose(member.description)];
        rows.push(
          h("li", h("code", [...parents, name].join(".")), ` ${typeOf(member)}, ${need}`, byDefault, description),
        );
        if (parents.length + 1 < MAX_DEPTH) addMembers(member, [...parents, name]);
      }
    }
  }
  if (root) addMembers(root, []);
  return rows.length > 0 && h("ul.arguments.note", rows);
}
