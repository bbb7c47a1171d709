// Requests to the server. Paths are relative, so that a proxy can serve Torpor under a prefix.

import { sessionSignal, signOut, token } from "./session.js";

/** @typedef {Record<string, string | number | boolean | null | undefined>} Query */
/** Any of the API's pages. @template T @typedef {Omit<Wire.AnyValuePage, "items"> & {items: T[]}} Page */
/** @typedef {Pick<Wire.ActorSummary, "class" | "name">} ActorName */

const PAGE_ITEMS = 50;
/** A filter that no index serves can give many empty pages. */
const MAX_PAGES_PER_LIST = 8;
const READ_TIMEOUT_MS = 20_000;

/** A refusal. Its status is 0 if the server gave no answer. */
export class Problem extends Error {
  /** @param {number} status @param {string} detail @param {string} [code] */
  constructor(status, detail, code) {
    super(detail);
    this.status = status;
    this.code = code;
  }

  /** Whether the request may have been carried out all the same. */
  get isInDoubt() {
    return this.status === 0 || this.status === 408 || this.status >= 500;
  }
}

/**
 * A template whose values each become one segment of a path.
 * @param {TemplateStringsArray} texts @param {(string | number)[]} values
 */
export function path(texts, ...values) {
  if (values.some((value) => value === "." || value === "..")) {
    throw new Problem(400, "A browser cannot put the names `.` and `..` in a path. Use the command line.");
  }
  return String.raw(texts, ...values.map(encodeURIComponent));
}

/** @param {string} app */
export const appPath = (app) => path`v1/apps/${app}`;
/** @param {string} app @param {string} id */
export const runPath = (app, id) => appPath(app) + path`/runs/${id}`;
/** @param {string} app @param {ActorName} actor */
export const actorPath = (app, actor) => appPath(app) + path`/actors/${actor.class}/${actor.name}`;

/** Leaves out the members that are empty. @param {Query} query */
export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value || value === 0);
  return given.length ? `?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}` : "";
}

/**
 * Keeps the digits of an integer that a double would round, such as a 64-bit id, where the browser can.
 * @param {string} _key @param {unknown} value @param {{source?: string}} [context]
 */
function keepDigits(_key, value, context) {
  const isRounded = Number.isInteger(value) && !Number.isSafeInteger(value);
  return isRounded && context?.source ? Reflect.get(JSON, "rawJSON")(context.source) : value;
}

/**
 * @template T
 * @param {string} url @param {RequestInit} init @param {(response: Response) => Promise<T>} read For a success.
 * @param {string} [idempotencyKey]
 */
async function send(url, init, read, idempotencyKey) {
  const sentToken = token();
  const headers = new Headers(sentToken === null ? {} : { Authorization: `Bearer ${sentToken}` });
  if (idempotencyKey) headers.set("Idempotency-Key", idempotencyKey);
  let response;
  let text;
  try {
    response = await fetch(url, { ...init, headers, cache: "no-store" });
    if (response.ok) return await read(response);
    text = await response.text();
  } catch {
    throw new Problem(0, "The server does not answer.");
  }
  // The refusal of an earlier token must not end the session of one that was entered since.
  if (response.status === 401 && sentToken === token()) signOut(sentToken !== null);
  if (response.headers.get("Content-Type") !== "application/problem+json") {
    throw new Problem(response.status, `The answer was ${response.status}.`);
  }
  const { detail, code } = JSON.parse(text);
  throw new Problem(response.status, detail, code);
}

/** @param {string} method @param {string} url @param {string} [body] @param {string} [idempotencyKey] */
export function requestText(method, url, body, idempotencyKey) {
  const signal =
    method === "GET" ? AbortSignal.any([sessionSignal(), AbortSignal.timeout(READ_TIMEOUT_MS)]) : sessionSignal();
  return send(url, { method, body, signal }, (response) => response.text(), idempotencyKey);
}

/** A file, which may take any time. @param {string} url */
export const requestBlob = (url) => send(url, { signal: sessionSignal() }, (response) => response.blob());

/**
 * @template T
 * @param {string} method @param {string} url @param {string} [body] JSON.
 * @param {string} [idempotencyKey]
 * @returns {Promise<T>}
 */
export async function request(method, url, body, idempotencyKey) {
  const text = (await requestText(method, url, body, idempotencyKey)) || "null";
  return JSON.parse(text, /\d{16}/.test(text) ? keepDigits : undefined);
}

/** @template T @param {string} url @param {Query} [query] @returns {Promise<T>} */
export const get = (url, query = {}) => request("GET", url + queryString(query));

/** @template T @param {string} url @param {unknown} [body] @param {string} [idempotencyKey] @returns {Promise<T>} */
export const post = (url, body, idempotencyKey) => request("POST", url, JSON.stringify(body), idempotencyKey);

/** The items of a list that comes whole. @template T @param {string} url @param {Query} [query] @returns {Promise<T[]>} */
export const items = async (url, query) => /** @type {Page<T>} */ (await get(url, query)).items;

/**
 * Up to `query.limit` items from `query.cursor` on, read past pages that are short.
 * @template T @param {string} url @param {Query} [query] @returns {Promise<Page<T>>}
 */
export async function list(url, query = {}) {
  const limit = Number(query.limit ?? PAGE_ITEMS);
  /** @type {Page<T>} */
  const found = await get(url, { ...query, limit });
  for (let pages = 1; found.next && found.items.length < limit && pages < MAX_PAGES_PER_LIST; pages++) {
    /** @type {Page<T>} */
    const page = await get(url, { ...query, limit: limit - found.items.length, cursor: found.next });
    found.items.push(...page.items);
    found.next = page.next;
  }
  return found;
}
