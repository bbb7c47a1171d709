// Addresses. All that chooses what a page shows is in the fragment, so that its link can be shared.

import { queryString } from "./api.js";

/** @import { ActorName } from "./api.js" */
/** @typedef {import("./api.js").Query} Query */

/** @returns {{segments: string[], query: Record<string, string | undefined>}} */
export function place() {
  const [path, ...search] = location.hash.slice(1).split("?");
  const query = Object.fromEntries(new URLSearchParams(search.join("?")));
  return { segments: path.split("/").filter(Boolean).map(decode), query };
}

/** @param {string} segment */
function decode(segment) {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}

/** @param {string[]} segments @param {Query} [query] */
export const href = (segments, query = {}) => `#/${segments.map(encodeURIComponent).join("/")}${queryString(query)}`;

/** @param {string} app @param {string} page @param {Query} [query] */
export const pageHref = (app, page, query) => href(["apps", app, page], query);

/** @param {string} app @param {string} id */
export const runHref = (app, id) => href(["apps", app, "runs", id]);

/** @param {string} app @param {ActorName} actor @param {Query} [query] */
export const actorHref = (app, actor, query) => href(["apps", app, "actors", actor.class, actor.name], query);

/** This page with a changed query. A list goes back to its beginning unless a cursor is given. @param {Query} changes */
export function hereWith(changes) {
  const { segments, query } = place();
  return href(segments, { ...query, cursor: null, ...changes });
}

/** @param {string} target */
export function go(target) {
  location.hash = target;
}
