// One request and its response, over `wasi:http`.

import { fromFailure, hopeless, Raised, TorporError } from "../error.js";
import { context, payloadOf } from "../host.js";
import { fromUtf8, toUtf8 } from "../platform/text.js";
import * as wasi from "../wasi.js";
import type { Url } from "./url.js";

const READ_BYTES = 1n << 20n;
const MAX_NS = 2n ** 64n - 1n;

export interface Outgoing {
  method: string;
  url: Url;
  /** With names in lower case. */
  headers: [string, string][];
  body: Uint8Array;
  timeoutMs: number | null;
}

export interface Incoming {
  status: number;
  headers: [string, string][];
  body: Uint8Array;
}

/** The host's own account of a failure, which has the remedy; else what `wasi:http` said. */
function failed(cause: unknown): TorporError {
  const failure = context.takeHttpFailure();
  const tag = (cause as { tag?: string } | undefined)?.tag ?? "no response";
  return failure ? fromFailure(failure) : new Raised("http_failed", tag);
}

/** Sets one part of a request, and disposes of what it was for if that is refused. */
function set(owner: Disposable, what: string, setter: () => void): void {
  try {
    setter();
  } catch {
    owner[Symbol.dispose]();
    throw hopeless("invalid_request", `${what} is not allowed in an HTTP request`);
  }
}

function wait(source: wasi.Subscribable, timeoutMs: number | null): void {
  using ready = source.subscribe();
  if (timeoutMs === null) {
    ready.block();
    return;
  }
  const ns = BigInt(timeoutMs) * 1_000_000n;
  using timer = wasi.clock.subscribeDuration(ns < MAX_NS ? ns : MAX_NS);
  if (Array.from(wasi.poll.poll([ready, timer])).includes(0)) return;
  throw new Raised("timeout", `the server was silent for the request's time-out of ${timeoutMs} ms`);
}

function prepare({ method, url, headers }: Outgoing, length: number | null): wasi.OutgoingRequest {
  const fields = new wasi.http.Fields();
  for (const [name, value] of headers.filter(([name]) => name !== "content-length")) {
    set(fields, `the header "${name}", or its value,`, () => fields.append(name, toUtf8(value)));
  }
  if (length !== null) fields.append("content-length", toUtf8(String(length)));
  const request = new wasi.http.OutgoingRequest(fields);
  request.setScheme({ tag: url.scheme.toUpperCase() });
  set(request, `the method "${method}"`, () => request.setMethod({ tag: "other", val: method }));
  set(request, `the host "${url.authority}"`, () => request.setAuthority(url.authority));
  set(request, "that path", () => request.setPathWithQuery(url.path + url.query));
  return request;
}

/** Says whether all was written. If the stream closes early, the response says why. */
function write(outgoing: wasi.OutgoingBody, { body, timeoutMs }: Outgoing): boolean {
  using stream = outgoing.write();
  for (let at = 0; at < body.length; ) {
    wait(stream, timeoutMs);
    try {
      const end = at + Number(stream.checkWrite());
      stream.write(body.slice(at, end));
      at = end;
    } catch {
      return false;
    }
  }
  return true;
}

function joined(chunks: Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(chunks.reduce((length, chunk) => length + chunk.length, 0));
  let at = 0;
  for (const chunk of chunks) {
    whole.set(chunk, at);
    at += chunk.length;
  }
  return whole;
}

function read(response: wasi.IncomingResponse, timeoutMs: number | null): Incoming {
  using fields = response.headers();
  const headers = fields.entries().map(([name, value]): [string, string] => [name, fromUtf8(value)]);
  using body = response.consume();
  using stream = body.stream();
  const chunks: Uint8Array[] = [];
  try {
    for (;;) {
      const chunk = stream.read(READ_BYTES);
      if (chunk.length > 0) chunks.push(chunk);
      else wait(stream, timeoutMs);
    }
  } catch (thrown) {
    const end = payloadOf(thrown) as { tag: string; val?: Disposable } | undefined;
    end?.val?.[Symbol.dispose]();
    if (end?.tag !== "closed") throw thrown;
  }
  return { status: response.status(), headers, body: joined(chunks) };
}

function transfer(outgoing: Outgoing): Incoming {
  const hasBody = outgoing.body.length > 0 || ["POST", "PUT", "PATCH"].includes(outgoing.method);
  const request = prepare(outgoing, hasBody ? outgoing.body.length : null);
  // Disposing of a body that was finished does nothing.
  using body = hasBody ? request.body() : null;
  using pending = wasi.handler.handle(request, null);
  if (body && write(body, outgoing)) wasi.http.OutgoingBody.finish(body, null);
  else body?.[Symbol.dispose]();
  wait(pending, outgoing.timeoutMs);
  const outcome = pending.get()?.val;
  if (outcome?.tag !== "ok") throw failed(outcome?.val);
  using response = outcome.val;
  return read(response, outgoing.timeoutMs);
}

export function exchange(outgoing: Outgoing): Incoming {
  try {
    return transfer(outgoing);
  } catch (thrown) {
    const cause = thrown instanceof TorporError ? undefined : payloadOf(thrown);
    throw cause ? failed(cause) : thrown;
  }
}
