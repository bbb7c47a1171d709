// `URL` and `URLSearchParams`, from the standard's reference implementation.
//
// That follows the standard step by step. This replaces the steps whose time grows with the square of
// the number of parameters, and the one that takes seconds for the `data:` URL of an image. It also
// spares a plain `http:` URL the state machine, which would take most of the time of a request to the app.

import { URL, URLSearchParams } from "whatwg-url";
import searchParams from "whatwg-url/lib/URLSearchParams-impl.js";
import parser from "whatwg-url/lib/url-state-machine.js";
import wrappers from "whatwg-url/lib/utils.js";
import { MAX_PLAIN_LENGTH, PLAIN_HTTP_URL } from "./plain-url.js";

export { URL, URLSearchParams };

type Pair = [name: string, value: string];

/** What the package keeps behind a `URLSearchParams`. */
interface Implementation {
  _list: Pair[];
  _url: { _url: { query: string | null } } | null;
}

/** A `data:` URL in which parsing would change nothing. */
function isPlainData(text: string): boolean {
  return /^data:[^/]/.test(text) && !/[^!-~]|[?#]/.test(text);
}

const { basicURLParse } = parser;

/** The origin of the last plain URL, with what the package made of it: null if it is not valid. */
let lastOrigin: { text: string; record: object | null } | undefined;

function parsePlainHttp([, origin = "", path = "", query]: RegExpExecArray): object | null {
  if (lastOrigin?.text !== origin) lastOrigin = { text: origin, record: basicURLParse(origin) };
  return lastOrigin.record && { ...lastOrigin.record, path: path.slice(1).split("/"), query: query ?? null };
}

parser.basicURLParse = (text: string, options?: { stateOverride?: string }) => {
  if (options?.stateOverride) return basicURLParse(text, options);
  const plain = text.length <= MAX_PLAIN_LENGTH && PLAIN_HTTP_URL.exec(text);
  if (plain) return parsePlainHttp(plain);
  if (!isPlainData(text)) return basicURLParse(text, options);
  return Object.assign(basicURLParse("data:,"), { path: text.slice("data:".length) });
};

/** Writes the URL's query only once something reads it. */
searchParams.implementation.prototype._updateSteps = function (this: Implementation): void {
  const record = this._url?._url;
  if (!record) return;
  const set = (value: string | null) => Object.defineProperty(record, "query", { value, writable: true }).query;
  Object.defineProperty(record, "query", { get: () => set(this.toString() || null), set });
};

/** As the standard has it, this sees the changes that are made meanwhile. */
function* iterate<T>(params: object, choose: (pair: Pair) => T): Generator<T> {
  const implementation: Implementation = wrappers.implForWrapper(params);
  for (let at = 0; at < implementation._list.length; at++) yield choose(implementation._list[at] as Pair);
}

function entries(this: object): Generator<Pair> {
  return iterate(this, ([name, value]) => [name, value]);
}

Object.assign(URLSearchParams.prototype, {
  entries,
  [Symbol.iterator]: entries,
  keys(): Generator<string> {
    return iterate(this, ([name]) => name);
  },
  values(): Generator<string> {
    return iterate(this, ([, value]) => value);
  },
  forEach(callback: (value: string, name: string, params: object) => void, self?: unknown): void {
    for (const [name, value] of entries.call(this)) callback.call(self, value, name, this);
  },
});
