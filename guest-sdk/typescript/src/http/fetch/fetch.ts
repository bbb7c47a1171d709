// `fetch`. The class's `egress` list must cover each URL, also those of redirects.

import { RequestFailure } from "../../error.js";
import { console } from "../../platform/console.js";
import { Exchange } from "../exchange.js";
import { locationOf, parseHttpUrl, redirected, withoutFragment } from "../redirect.js";
import { type Head, HOP_BY_HOP, type Outgoing } from "../wire.js";
import { contents, toFetchError } from "./body.js";
import { parsedUrlOf, Request, type RequestInit, signalOf } from "./request.js";
import { type Response, received, WITHOUT_BODY } from "./response.js";

const MAX_REDIRECTS = 20;

function failed(message: string): RequestFailure {
  return new RequestFailure("http_failed", message);
}

function headersOf({ headers }: Request): [string, string][] {
  const named = (headers.get("connection") ?? "").toLowerCase().split(/\s*,\s*/);
  const kept = [...headers].filter(([name]) => !HOP_BY_HOP.test(name) && !named.includes(name));
  return headers.has("accept") ? kept : [...kept, ["accept", "*/*"]];
}

function fetchData(url: string): Response {
  const [, type, base64, payload] = /^data:([^,]*?)(; *base64)? *,(.*)$/is.exec(url) ?? [];
  if (payload === undefined) throw failed("a data: URL needs a comma before its data");
  const latin1 = payload.replace(/%([\da-f]{2})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)));
  let bytes: Uint8Array;
  try {
    bytes = (Uint8Array as unknown as { fromBase64(text: string): Uint8Array }).fromBase64(
      base64 ? latin1 : btoa(latin1),
    );
  } catch {
    throw failed("the data of this data: URL is not base64");
  }
  const contentType = type?.replace(/^;/, "text/plain;") || "text/plain;charset=US-ASCII";
  return received({ status: 200, headers: [["content-type", contentType]] }, bytes, url, false);
}

/** Sends a request, which the signal aborts until its response has been read. */
function send(outgoing: Outgoing, signal: AbortSignal | undefined): Exchange {
  const onDropped = () => {
    const request = `${outgoing.method} ${outgoing.url.origin}`;
    console.warn(`${request} was dropped, perhaps unsent, when its handler or step ended; await it or abort it`);
  };
  if (!signal) return new Exchange(outgoing, { onDropped });
  if (signal.aborted) throw signal.reason;
  const abort = () => exchange.abort(signal.reason);
  signal.addEventListener("abort", abort);
  const exchange = new Exchange(outgoing, { onDropped, onDone: () => signal.removeEventListener("abort", abort) });
  return exchange;
}

function follow(previous: Outgoing, head: Head, location: string): Outgoing {
  const url = parseHttpUrl(location, previous.url);
  if (!url || url.username || url.password) throw failed(`the server redirects to "${location}", which is not allowed`);
  const next = redirected(previous, head.status, url);
  if (next.body === null || next.body instanceof Uint8Array) return next;
  throw failed("the server redirects, but a body that is a stream cannot be sent again");
}

async function transfer(request: Request): Promise<Response> {
  const signal = signalOf(request);
  if (signal?.aborted) throw signal.reason;
  if (request.integrity)
    throw new TypeError("`integrity` is not supported; check the body with `crypto.subtle.digest`");
  const url = parsedUrlOf(request);
  if (url.protocol === "data:") return fetchData(withoutFragment(url));
  if (!/^https?:$/.test(url.protocol))
    throw failed(`fetch takes http:, https: and data: URLs, and not ${url.protocol}`);

  const content = contents.get(request)?.toSend() ?? null;
  const body = content instanceof Promise ? await content : content;
  let outgoing: Outgoing = { method: request.method, url, headers: headersOf(request), body };
  for (let redirects = 0; ; redirects++) {
    const exchange = send(outgoing, signal);
    const head = await exchange.head();
    const location = request.redirect === "manual" ? undefined : locationOf(head);
    if (location === undefined) {
      const hasBody = outgoing.method !== "HEAD" && !WITHOUT_BODY.includes(head.status);
      return received(head, hasBody ? exchange : null, withoutFragment(outgoing.url), redirects > 0);
    }
    exchange.abort(undefined);
    if (request.redirect === "error") throw failed('the server redirects, and the request has `redirect: "error"`');
    if (redirects === MAX_REDIRECTS) throw failed(`the server redirects more than ${MAX_REDIRECTS} times`);
    outgoing = follow(outgoing, head, location);
  }
}

export async function fetch(input: Request | URL | string, init?: RequestInit): Promise<Response> {
  try {
    return await transfer(new Request(input, init));
  } catch (thrown) {
    throw toFetchError(thrown, "fetch failed");
  }
}
