// What `Request` and `Response` have in common. A body gets a stream only if something asks for one.

import { RequestFailure } from "../../error.js";
import { fromUtf8, toUtf8 } from "../../platform/text.js";
import { type Chunks, Download, joined } from "../wire.js";
import { encodeForm, parseForm } from "./form.js";
import { type Headers, setDefaultType } from "./headers.js";

type Stream = ReadableStream<Uint8Array>;
type Source = Uint8Array | Blob | Download | Stream;

/** A failure of the network is a `TypeError`, as libraries expect. A refusal by the host keeps its code. */
export function toFetchError(thrown: unknown, message: string): unknown {
  const isNetwork = thrown instanceof RequestFailure && thrown.code === "http_failed";
  return isNetwork ? new TypeError(message, { cause: thrown }) : thrown;
}

function rethrowBroken(thrown: unknown): never {
  throw toFetchError(thrown, "terminated");
}

function streamOfDownload(download: Download): Stream {
  let isCancelled = false;
  return new ReadableStream({
    type: "bytes",
    pull: (controller) =>
      download.read().then((chunk) => {
        if (isCancelled) return;
        if (chunk) {
          controller.enqueue(chunk as Uint8Array<ArrayBuffer>);
          return;
        }
        controller.close();
        controller.byobRequest?.respond(0);
      }, rethrowBroken),
    cancel(reason) {
      isCancelled = true;
      download.abort(reason);
    },
  });
}

function streamOf(source: Exclude<Source, Stream>): Stream {
  if (source instanceof Download) return streamOfDownload(source);
  if (source instanceof Blob) return source.stream();
  return new ReadableStream({
    type: "bytes",
    start(controller) {
      if (source.length > 0) controller.enqueue(source.slice());
      controller.close();
    },
  });
}

function streamOfIterable(iterable: AsyncIterable<unknown>): Stream {
  const iterator = iterable[Symbol.asyncIterator]();
  return new ReadableStream(
    {
      async pull(controller) {
        const { done, value } = await iterator.next();
        if (done) controller.close();
        else controller.enqueue(typeof value === "string" ? toUtf8(value) : (value as Uint8Array));
      },
      cancel: async (reason) => void (await iterator.return?.(reason)),
    },
    { highWaterMark: 0 },
  );
}

async function readStream(stream: Stream): Promise<Uint8Array> {
  const reader = stream.getReader();
  const chunks: Uint8Array[] = [];
  for (;;) {
    const { done, value } = await reader.read();
    if (done) return joined(chunks);
    if (!(value instanceof Uint8Array)) throw new TypeError("each chunk of a body must be a Uint8Array");
    chunks.push(value);
  }
}

/** Whether anything has read from the stream or cancelled it. The standard gives scripts no way to ask. */
function isDisturbed(stream: Stream): boolean {
  return (stream as { _disturbed?: boolean })._disturbed === true;
}

/** A body that is not null. It can be taken once. */
export class Content {
  #source: Source;
  #isTaken = false;

  constructor(source: Source) {
    this.#source = source;
  }

  /** Makes content of what a script gave as a body, and sets the `Content-Type` that this implies. */
  static of(init: unknown, headers: Headers): Content | null {
    if (init == null) return null;
    const [source, type] = extract(init);
    if (type) setDefaultType(headers, type);
    return new Content(source);
  }

  get isUsed(): boolean {
    return this.#isTaken || (this.#source instanceof ReadableStream && isDisturbed(this.#source));
  }

  get stream(): Stream {
    if (this.#source instanceof ReadableStream) return this.#source;
    this.#source = this.#isTaken ? new ReadableStream() : streamOf(this.#source);
    if (this.#isTaken) this.#source.getReader();
    return this.#source;
  }

  #refuseIfUsed(): void {
    if (this.isUsed || (this.#source instanceof ReadableStream && this.#source.locked)) {
      throw new TypeError("the body has been used already; call `clone()` first to read it twice");
    }
  }

  take(): Source {
    this.#refuseIfUsed();
    this.#isTaken = true;
    return this.#source;
  }

  clone(): Content {
    this.#refuseIfUsed();
    if (this.#source instanceof Uint8Array || this.#source instanceof Blob) return new Content(this.#source);
    const [kept, given] = this.stream.tee();
    this.#source = kept;
    return new Content(given);
  }

  /** Bytes that the caller may change. */
  async bytes(): Promise<Uint8Array> {
    const source = this.take();
    if (source instanceof Download) return source.readAll().catch(rethrowBroken);
    if (source instanceof Blob) return new Uint8Array(await source.arrayBuffer());
    return source instanceof Uint8Array ? source.slice() : readStream(source);
  }

  /** As the body of a request or a response that is being sent. */
  toSend(): Uint8Array | Chunks | Promise<Uint8Array> {
    if (this.#source instanceof Blob) return this.bytes();
    const source = this.take() as Exclude<Source, Blob>;
    if (source instanceof Uint8Array) return source;
    return (source instanceof Download ? streamOf(source) : source).getReader();
  }
}

function extract(init: NonNullable<unknown>): [source: Source, type?: string] {
  if (typeof init === "object") {
    if (ArrayBuffer.isView(init)) return [new Uint8Array(init.buffer, init.byteOffset, init.byteLength).slice()];
    if (init instanceof ArrayBuffer) return [new Uint8Array(init.slice(0))];
    if (init instanceof Blob) return [init, init.type];
    if (init instanceof URLSearchParams) {
      return [toUtf8(init.toString()), "application/x-www-form-urlencoded;charset=UTF-8"];
    }
    if (init instanceof FormData) {
      const { blob, type } = encodeForm(init);
      return [blob, type];
    }
    if (init instanceof ReadableStream) {
      if (init.locked || isDisturbed(init)) throw new TypeError("a stream that is locked or was read cannot be a body");
      return [init];
    }
    if (Symbol.asyncIterator in init) return [streamOfIterable(init as AsyncIterable<unknown>)];
  }
  return [toUtf8(`${init}`), "text/plain;charset=UTF-8"];
}

/** The content of each request and response, which scripts cannot reach. */
export let contents: { get(body: Body): Content | null; set(body: Body, content: Content | null): void };

function bytesOf(body: Body): Promise<Uint8Array<ArrayBuffer>> {
  return (contents.get(body)?.bytes() ?? Promise.resolve(new Uint8Array())) as Promise<Uint8Array<ArrayBuffer>>;
}

function textOf(bytes: Uint8Array): string {
  const text = fromUtf8(bytes);
  return text.startsWith("\ufeff") ? text.slice(1) : text;
}

export abstract class Body {
  #content: Content | null = null;

  static {
    contents = {
      get: (body) => body.#content,
      set(body, content) {
        body.#content = content;
      },
    };
  }

  abstract get headers(): Headers;

  get body(): Stream | null {
    return contents.get(this)?.stream ?? null;
  }

  get bodyUsed(): boolean {
    return contents.get(this)?.isUsed ?? false;
  }

  bytes(): Promise<Uint8Array<ArrayBuffer>> {
    return bytesOf(this);
  }

  async arrayBuffer(): Promise<ArrayBuffer> {
    const bytes = await bytesOf(this);
    return bytes.byteLength === bytes.buffer.byteLength ? bytes.buffer : bytes.slice().buffer;
  }

  async text(): Promise<string> {
    return textOf(await bytesOf(this));
  }

  async json(): Promise<unknown> {
    return JSON.parse(textOf(await bytesOf(this)));
  }

  async blob(): Promise<Blob> {
    return new Blob([await bytesOf(this)], { type: this.headers.get("content-type") ?? "" });
  }

  async formData(): Promise<FormData> {
    return parseForm(await bytesOf(this), this.headers.get("content-type") ?? "");
  }
}
