// A blocking HTTP client. The class's `egress` list must cover each URL, also those of redirects.

import { Raised } from "../error.js";
import { context } from "../host.js";
import { decode, encode } from "../json.js";
import { bytes, ms, optional, refuseUnknown, text } from "../lower.js";
import { toUtf8 } from "../platform/text.js";
import { parseUrl, type Url, withParameters } from "./url.js";
import { exchange, type Incoming, type Outgoing } from "./wire.js";

const REDIRECTS = [301, 302, 303, 307, 308];
const WORTH_RETRYING = [408, 409, 425, 429];
/** Any other header could be a credential, as `x-api-key` is. */
const KEPT_ACROSS_ORIGINS = /^(accept|content-|user-agent|range)/;

/** What a request has beside its method and URL. */
export interface Options {
  /** Parameters to add to the query, encoded. */
  query?: Record<string, string | number | boolean | undefined>;
  /** Its headers. */
  headers?: Record<string, string>;
  /** A bearer token. */
  bearer?: string;
  /** Its body. */
  body?: string | Uint8Array;
  /** A value whose JSON is the body. */
  json?: unknown;
  /** Throws `timeout` if the server is silent for this long, before or within its answer. */
  timeoutMs?: number;
  /** Follows at most this many redirects, and returns the next as the response; 10 by default. */
  redirects?: number;
}

/** A whole response. */
export class Response {
  /** The URL that answered, after any redirects. */
  readonly url: string;
  /** The status code. */
  readonly status: number;
  /** All headers, with names in lower case. */
  readonly headers: [string, string][];
  /** The body, with any `Content-Encoding` undone. */
  readonly body: Uint8Array;

  constructor({ status, headers, body }: Incoming, url: Url) {
    this.url = `${url.scheme}://${url.authority}${url.path}${url.query}`;
    this.status = status;
    this.headers = headers;
    this.body = body;
  }

  /** Whether the status is 2xx. */
  get ok(): boolean {
    return this.status >= 200 && this.status < 300;
  }

  /** The first header with that name. */
  header(name: string): string | undefined {
    return this.headers.find(([present]) => present === name.toLowerCase())?.[1];
  }

  /** Throws `http_status` for a status outside 2xx. That is permanent for a 4xx other than 408, 409, 425 and 429. */
  throwForStatus(): this {
    if (this.ok) return this;
    const permanent = this.status >= 400 && this.status < 500 && !WORTH_RETRYING.includes(this.status);
    const excerpt = this.text().slice(0, 200);
    throw new Raised("http_status", `the server answered ${this.status}: ${excerpt}`, { permanent });
  }

  /** The body as text, in the encoding that the response declares, and else as UTF-8. */
  text(): string {
    return context.decodeText(this.header("content-type") ?? "", this.body);
  }

  /** The body as JSON, which is not checked against `T`. */
  json<T = unknown>(): T {
    return decode(this.text(), "the response");
  }
}

function assemble(method: string, url: string, options: Options): Outgoing {
  const headers = new Map<string, string>();
  let body = options.body ?? "";
  if (options.json !== undefined) {
    if (options.body !== undefined) throw new TypeError("give a request `body` or `json`, not both");
    body = encode(options.json);
    headers.set("content-type", "application/json");
  }
  if (options.bearer !== undefined) headers.set("authorization", `Bearer ${options.bearer}`);
  for (const [name, value] of Object.entries(options.headers ?? {})) {
    headers.set(text(name).toLowerCase(), text(value));
  }
  return {
    method: text(method).toUpperCase(),
    url: withParameters(parseUrl(text(url)), options.query ?? {}),
    headers: [...headers],
    body: typeof body === "string" ? toUtf8(body) : bytes(body),
    timeoutMs: optional(options.timeoutMs, ms),
  };
}

function redirected(previous: Outgoing, status: number, location: string): Outgoing {
  const next = { ...previous, url: parseUrl(location, previous.url) };
  if ((status === 303 && next.method !== "HEAD") || (status < 303 && next.method === "POST")) {
    next.method = "GET";
    next.body = new Uint8Array();
    next.headers = next.headers.filter(([name]) => !name.startsWith("content-"));
  }
  if (next.url.scheme !== previous.url.scheme || next.url.authority !== previous.url.authority) {
    next.headers = next.headers.filter(([name]) => KEPT_ACROSS_ORIGINS.test(name));
  }
  return next;
}

/**
 * Sends a request and reads the whole response, whatever its status.
 *
 * It waits until the actor's earlier turns are durable. A rollback does not undo it.
 */
export function request(method: string, url: string, options: Options = {}): Response {
  refuseUnknown(options, ["query", "headers", "bearer", "body", "json", "timeoutMs", "redirects"]);
  let outgoing = assemble(method, url, options);
  for (let left = options.redirects ?? 10; ; left--) {
    const response = new Response(exchange(outgoing), outgoing.url);
    const location = response.header("location");
    if (location === undefined || left <= 0 || !REDIRECTS.includes(response.status)) return response;
    outgoing = redirected(outgoing, response.status, location);
  }
}

/** Sends a GET request. */
export function get(url: string, options?: Options): Response {
  return request("GET", url, options);
}

/** Sends a POST request. */
export function post(url: string, options?: Options): Response {
  return request("POST", url, options);
}
