// The Fetch standard's `Response`.

import { STATUS_CODES } from "unenv/node/internal/http/constants";
import { toUtf8 } from "../../platform/text.js";
import type { Exchange } from "../exchange.js";
import { REDIRECTS } from "../redirect.js";
import type { Head } from "../wire.js";
import { Body, Content, contents } from "./body.js";
import { copyOf, freeze, Headers, type HeadersInit, setDefaultType } from "./headers.js";

export const WITHOUT_BODY = [101, 103, 204, 205, 304];

export interface ResponseInit {
  status?: number | undefined;
  statusText?: string | undefined;
  headers?: HeadersInit;
}

interface Details {
  status: number;
  statusText: string;
  headers: Headers;
  type: "default" | "basic" | "error";
  url: string;
  redirected: boolean;
}

function refuseBodyFor(status: number): void {
  if (WITHOUT_BODY.includes(status)) throw new TypeError(`a ${status} response cannot have a body`);
}

/** A response with details that a script cannot give to the constructor. */
let make: (details: Partial<Details>, content: Content | null) => Response;

export class Response extends Body {
  readonly #details: Details;

  static {
    make = (details, content) => {
      const response = new Response();
      Object.assign(response.#details, details);
      contents.set(response, content);
      return response;
    };
  }

  constructor(body?: unknown, options?: ResponseInit | null) {
    super();
    const { status: given = 200, statusText = "", headers: init } = options ?? {};
    const status = Math.trunc(Number(given));
    if (!(status >= 200 && status <= 599)) throw new RangeError(`a status must be from 200 to 599, and not ${given}`);
    if (statusText && /[^\t\x20-\x7e\x80-\xff]/.test(statusText))
      throw new TypeError("`statusText` must be one line of Latin-1");
    if (body != null) refuseBodyFor(status);
    const headers = new Headers(init);
    this.#details = { status, statusText: `${statusText}`, headers, type: "default", url: "", redirected: false };
    contents.set(this, Content.of(body, headers));
  }

  static json(value: unknown, init?: ResponseInit): Response {
    const json = JSON.stringify(value);
    if (json === undefined) throw new TypeError("this value has no JSON");
    const response = new Response(null, init);
    if (init) refuseBodyFor(response.status);
    setDefaultType(response.headers, "application/json");
    contents.set(response, new Content(toUtf8(json)));
    return response;
  }

  static redirect(url: string | URL, status = 302): Response {
    const headers = new Headers({ location: new URL(`${url}`).href });
    if (!REDIRECTS.includes(status)) throw new RangeError(`a redirect's status is one of ${REDIRECTS.join(", ")}`);
    freeze(headers);
    return make({ status, headers }, null);
  }

  static error(): Response {
    const headers = new Headers();
    freeze(headers);
    return make({ status: 0, headers, type: "error" }, null);
  }

  get [Symbol.toStringTag](): string {
    return "Response";
  }

  get status(): number {
    return this.#details.status;
  }

  get ok(): boolean {
    return this.status >= 200 && this.status < 300;
  }

  /** In a response from `fetch`, the usual phrase for its status: `wasi:http` does not pass on the server's. */
  get statusText(): string {
    return this.#details.statusText;
  }

  get headers(): Headers {
    return this.#details.headers;
  }

  get type(): Details["type"] {
    return this.#details.type;
  }

  get url(): string {
    return this.#details.url;
  }

  get redirected(): boolean {
    return this.#details.redirected;
  }

  clone(): Response {
    return make({ ...this.#details, headers: copyOf(this.headers) }, contents.get(this)?.clone() ?? null);
  }
}

/** The response that `fetch` gives. */
export function received(head: Head, body: Exchange | Uint8Array | null, url: string, redirected: boolean): Response {
  const headers = new Headers(head.headers);
  freeze(headers);
  const { status } = head;
  const statusText = (STATUS_CODES as Record<number, string>)[status] ?? "";
  return make({ status, statusText, headers, type: "basic", url, redirected }, body && new Content(body));
}
