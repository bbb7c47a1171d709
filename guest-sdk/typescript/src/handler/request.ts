// A request to the app's handler, from `wasi:http` to the Fetch standard's class.

import { TorporError } from "../error.js";
import { Content, contents } from "../http/fetch/body.js";
import { Headers, valuesOf } from "../http/fetch/headers.js";
import { Arrival, Request } from "../http/fetch/request.js";
import { Download, isEndOfStream, joined } from "../http/wire.js";
import { current, type Task, type Watch } from "../platform/task.js";
import { toLatin1 } from "../platform/text.js";
import type * as wasi from "../wasi.js";
import { MAX_PLAIN_LENGTH, PLAIN_HTTP_URL } from "../web/plain-url.js";

const READ_BYTES = 1n << 20n;

function over(): TypeError {
  return new TypeError("this request has been answered; read what you need of it before that");
}

/** The body of a request. Nothing is taken from the host until it is read, so a slow handler slows its client. */
class RequestBody extends Download {
  readonly #request: wasi.IncomingRequest;
  readonly #task: Task = current.task;
  #open: { body: wasi.IncomingBody; stream: wasi.InputStream } | undefined;
  #waiting: { watch: Watch; wake: () => void } | undefined;
  #hasEnded = false;
  #failure: { reason: unknown } | undefined;

  constructor(request: wasi.IncomingRequest) {
    super();
    this.#request = request;
  }

  async read(): Promise<Uint8Array | null> {
    for (;;) {
      if (this.#failure) throw this.#failure.reason;
      if (this.#hasEnded) return null;
      const stream = this.#stream();
      try {
        const chunk = stream.read(READ_BYTES);
        if (chunk.length > 0) return chunk;
      } catch (thrown) {
        this.#hasEnded = isEndOfStream(thrown);
        if (this.#hasEnded) return null;
        throw this.#broken();
      }
      await this.#readable(stream);
    }
  }

  async readAll(): Promise<Uint8Array> {
    const chunks: Uint8Array[] = [];
    for (let chunk = await this.read(); chunk; chunk = await this.read()) chunks.push(chunk);
    return chunks.length === 1 ? (chunks[0] as Uint8Array) : joined(chunks);
  }

  abort(reason: unknown): void {
    this.#failure ??= { reason };
    this.#waiting?.watch.cancel();
    this.#waiting?.wake();
    this.#open?.stream[Symbol.dispose]();
    this.#open?.body[Symbol.dispose]();
    this.#open = undefined;
  }

  /** Drops its WASI resources. Most bodies are not read again, so the error is made only if one is. */
  close(): void {
    this.#failure ??= ANSWERED;
    this.abort(undefined);
  }

  #broken(): TorporError {
    const error = new TorporError("invalid_request", "the request's body broke off, or is too large or too slow");
    this.abort(error);
    return error;
  }

  #stream(): wasi.InputStream {
    if (!this.#open) {
      const body = this.#request.consume();
      this.#open = { body, stream: body.stream() };
    }
    return this.#open.stream;
  }

  #readable(stream: wasi.InputStream): Promise<void> {
    return new Promise((wake) => {
      const watch = this.#task.watch(stream.subscribe(), () => {
        watch.cancel();
        wake();
      });
      this.#waiting = { watch, wake };
    });
  }
}

const ANSWERED = {
  get reason(): TypeError {
    return over();
  },
};

/** The last origin that was found to be as parsing would leave it. */
let knownOrigin = "";

function normalized(origin: string, path: string): string {
  const text = origin + path;
  if (origin === knownOrigin && text.length <= MAX_PLAIN_LENGTH && PLAIN_HTTP_URL.test(text)) return text;
  const url = URL.parse(text);
  if (!url) throw new TorporError("invalid_request", "the request's Host and path make no URL");
  knownOrigin = url.origin;
  return url.href;
}

/** Owns the WASI resources of one request, until it is closed. */
export class IncomingRequest extends Arrival {
  /** Undefined once it is closed. */
  #raw: wasi.IncomingRequest | undefined;
  #body: RequestBody | undefined;
  #controller: AbortController | undefined;

  constructor(raw: wasi.IncomingRequest) {
    super();
    this.#raw = raw;
  }

  #open(): wasi.IncomingRequest {
    if (!this.#raw) throw over();
    return this.#raw;
  }

  toRequest(): Request {
    const request = new Request(this);
    const { method } = request;
    if (method === "GET" || method === "HEAD") return request;
    this.#body = new RequestBody(this.#open());
    contents.set(request, new Content(this.#body));
    return request;
  }

  url(): string {
    const raw = this.#open();
    const scheme = raw.scheme()?.tag === "HTTPS" ? "https" : "http";
    const path = raw.pathWithQuery() ?? "/";
    return normalized(`${scheme}://${raw.authority() ?? "localhost"}`, path.startsWith("/") ? path : `/${path}`);
  }

  method(): string {
    const { tag, val } = this.#open().method();
    return val ?? tag.toUpperCase();
  }

  headers(): Headers {
    const fields = this.#open().headers();
    const entries = fields.entries();
    fields[Symbol.dispose]();
    const headers = new Headers();
    const values = valuesOf(headers);
    for (const [name, bytes] of entries) {
      const value = toLatin1(bytes);
      const earlier = values.get(name);
      if (!earlier) values.set(name, [value]);
      // HTTP/2 sends each cookie as a header of its own.
      else if (name === "cookie") earlier[0] += `; ${value}`;
      else earlier.push(value);
    }
    return headers;
  }

  signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  /** Tells the handler that its client takes no more of the response. */
  abort(): void {
    this.#controller ??= new AbortController();
    this.#controller.abort();
  }

  close(): void {
    this.#body?.close();
    this.#raw?.[Symbol.dispose]();
    this.#raw = undefined;
  }
}
