// Requests, responses and failures, as `wasi:http` has them.

import { RequestFailure } from "../error.js";
import { context, payloadOf } from "../host.js";
import { fromUtf8, toUtf8 } from "../platform/text.js";
import * as wasi from "../wasi.js";

/** A body that is made as it is sent. */
export interface Chunks {
  read(): Promise<{ done: boolean; value?: unknown }>;
  cancel(reason?: unknown): Promise<void>;
}

/** A body that is read as it arrives: that of a response to `fetch`, or of a request to the app's handler. */
export abstract class Download {
  /** What has arrived since the last read, once there is any; null at its end. */
  abstract read(): Promise<Uint8Array | null>;
  /** The rest. */
  abstract readAll(): Promise<Uint8Array>;
  /** Gives up what has not been read. Whatever awaits it is rejected with `reason`. */
  abstract abort(reason: unknown): void;
}

/** The headers that describe a connection. That is the host's, so these are left out. */
export const HOP_BY_HOP =
  /^(connection|expect|host|http2-settings|keep-alive|proxy-(authenticate|authorization|connection)|te|trailer|transfer-encoding|upgrade)$/;

export interface Outgoing {
  method: string;
  url: URL;
  /** With names in lower case. */
  headers: [string, string][];
  body: Uint8Array | Chunks | null;
}

export interface Head {
  status: number;
  headers: [string, string][];
}

/** Why a request has just failed: the host's own account, which has the remedy; else what `wasi:http` said. */
export function takeFailure(cause: unknown): RequestFailure {
  const tag = (cause as { tag?: string } | undefined)?.tag ?? "no response";
  const { code, message, permanent = false } = context.takeHttpFailure() ?? { code: "http_failed", message: tag };
  return new RequestFailure(code, message, { permanent });
}

/** Disposes of the stream error that was thrown, and says whether it means only that the stream has ended. */
export function isEndOfStream(thrown: unknown): boolean {
  const error = payloadOf(thrown) as { tag: string; val?: Disposable } | undefined;
  error?.val?.[Symbol.dispose]();
  return error?.tag === "closed";
}

/** Sets one part of a request, and disposes of what it was for if that is refused. */
function set(owner: Disposable, what: string, setter: () => void): void {
  try {
    setter();
  } catch {
    owner[Symbol.dispose]();
    throw new RequestFailure("invalid_request", `${what} is not allowed in an HTTP request`, { permanent: true });
  }
}

/** The `Content-Length` to send. Only a body that is made as it is sent keeps the one that it was given. */
function lengthOf({ method, headers, body }: Outgoing): string | undefined {
  if (body instanceof Uint8Array && body.length > 0) return String(body.length);
  if (body === null || body instanceof Uint8Array) return ["POST", "PUT", "PATCH"].includes(method) ? "0" : undefined;
  return headers.find(([name]) => name === "content-length")?.[1];
}

export function lowerRequest(outgoing: Outgoing): wasi.OutgoingRequest {
  const { method, url } = outgoing;
  const headers = outgoing.headers.filter(([name]) => name !== "content-length");
  const length = lengthOf(outgoing);
  if (length !== undefined) headers.push(["content-length", length]);
  const fields = new wasi.http.Fields();
  for (const [name, value] of headers) {
    set(fields, `the header "${name}", or its value,`, () => fields.append(name, toUtf8(value)));
  }
  const request = new wasi.http.OutgoingRequest(fields);
  const user = url.username || url.password ? `${url.username}:${url.password}@` : "";
  request.setScheme({ tag: url.protocol === "https:" ? "HTTPS" : "HTTP" });
  set(request, `the method "${method}"`, () => request.setMethod({ tag: "other", val: method }));
  set(request, `the host "${url.host}"`, () => request.setAuthority(user + url.host));
  set(request, "that path", () => request.setPathWithQuery(url.pathname + url.search));
  return request;
}

export function liftHead(response: wasi.IncomingResponse): Head {
  using fields = response.headers();
  const headers = fields.entries().map(([name, value]): [string, string] => [name, fromUtf8(value)]);
  return { status: response.status(), headers };
}

export function joined(chunks: Uint8Array[]): Uint8Array<ArrayBuffer> {
  const whole = new Uint8Array(chunks.reduce((length, chunk) => length + chunk.length, 0));
  let at = 0;
  for (const chunk of chunks) {
    whole.set(chunk, at);
    at += chunk.length;
  }
  return whole;
}
