// The Fetch standard's `Request`. The options that only mean something in a browser are kept, and have no effect.

import { Body, Content, contents } from "./body.js";
import { Headers, type HeadersInit, TOKEN } from "./headers.js";

const REDIRECT_MODES = ["follow", "manual", "error"] as const;

export interface RequestInit {
  method?: string;
  headers?: HeadersInit;
  body?: unknown;
  redirect?: (typeof REDIRECT_MODES)[number];
  signal?: AbortSignal | null | undefined;
  integrity?: string;
  keepalive?: boolean;
  cache?: string | undefined;
}

/** The signal that a request was given, if it was given one. */
export let signalOf: (request: Request) => AbortSignal | undefined;

/** A request's URL as it was parsed, which is slow enough to do only once. Nothing may change it. */
export let parsedUrlOf: (request: Request) => URL;

/** A request to the app's handler, which the host has checked. Its headers and signal are made only if they are used. */
export abstract class Arrival {
  /** As parsing would leave it. */
  abstract url(): string;
  abstract method(): string;
  abstract headers(): Headers;
  abstract signal(): AbortSignal;
}

function urlOf(input: unknown): URL {
  let url: URL;
  try {
    url = new URL(`${input}`);
  } catch (cause) {
    throw new TypeError(`"${input}" is not a URL such as https://api.example.com/path`, { cause });
  }
  if (url.username || url.password) {
    throw new TypeError("a request's URL cannot have credentials; send them in an Authorization header");
  }
  return url;
}

function methodOf(method: string): string {
  if (!TOKEN.test(method) || /^(connect|trace|track)$/i.test(method)) {
    throw new TypeError(`"${method}" cannot be a request's method`);
  }
  return /^(delete|get|head|options|patch|post|put)$/i.test(method) ? method.toUpperCase() : method;
}

export class Request extends Body {
  #url: URL | string;
  readonly #method: string;
  #headers: Headers | Arrival;
  #signal: AbortSignal | Arrival | undefined;
  readonly #redirect: (typeof REDIRECT_MODES)[number] = "manual";
  readonly #integrity: string = "";
  readonly #keepalive: boolean = false;
  readonly #cache: string | undefined;

  static {
    signalOf = (request) => (request.#signal instanceof Arrival ? request.#signal.signal() : request.#signal);
    parsedUrlOf = (request) => {
      if (typeof request.#url === "string") request.#url = new URL(request.#url);
      return request.#url;
    };
  }

  constructor(input: Request | URL | string | Arrival, options?: RequestInit | null) {
    super();
    if (input instanceof Arrival) {
      this.#url = input.url();
      this.#method = input.method();
      this.#headers = input;
      this.#signal = input;
      return;
    }
    const init = options ?? {};
    const base = input instanceof Request ? input : undefined;
    this.#url = base ? base.#url : urlOf(input);
    this.#method = init.method === undefined ? (base?.method ?? "GET") : methodOf(`${init.method}`);
    this.#headers = new Headers(init.headers === undefined ? base?.headers : init.headers);
    this.#integrity = init.integrity ?? base?.integrity ?? "";
    this.#keepalive = init.keepalive ?? base?.keepalive ?? false;
    this.#cache = init.cache ?? base?.cache;
    this.#redirect = init.redirect ?? base?.redirect ?? "follow";
    if (!REDIRECT_MODES.includes(this.#redirect)) {
      throw new TypeError(`\`redirect\` must be one of ${REDIRECT_MODES.join(", ")}`);
    }

    const signal = init.signal === undefined ? base && signalOf(base) : init.signal;
    if (signal && typeof signal.addEventListener !== "function") throw new TypeError("`signal` must be an AbortSignal");
    this.#signal = signal ?? undefined;

    const inherited = base && contents.get(base);
    if ((init.body != null || inherited) && ["GET", "HEAD"].includes(this.#method)) {
      throw new TypeError(`a ${this.#method} request cannot have a body`);
    }
    if (init.body != null) contents.set(this, Content.of(init.body, this.headers));
    else if (inherited) contents.set(this, new Content(inherited.take()));
  }

  get [Symbol.toStringTag](): string {
    return "Request";
  }

  get url(): string {
    return typeof this.#url === "string" ? this.#url : this.#url.href;
  }

  get method(): string {
    return this.#method;
  }

  get headers(): Headers {
    if (this.#headers instanceof Arrival) this.#headers = this.#headers.headers();
    return this.#headers;
  }

  get redirect(): (typeof REDIRECT_MODES)[number] {
    return this.#redirect;
  }

  get integrity(): string {
    return this.#integrity;
  }

  get keepalive(): boolean {
    return this.#keepalive;
  }

  get cache(): string | undefined {
    return this.#cache;
  }

  get duplex(): "half" {
    return "half";
  }

  get signal(): AbortSignal {
    this.#signal = signalOf(this) ?? new AbortController().signal;
    return this.#signal;
  }

  clone(): Request {
    const { method, headers, redirect, integrity, keepalive, cache } = this;
    const signal = signalOf(this);
    const copy = new Request(this.#url, { method, headers, redirect, integrity, keepalive, cache, signal });
    contents.set(copy, contents.get(this)?.clone() ?? null);
    return copy;
  }
}
