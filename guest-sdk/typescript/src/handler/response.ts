// The handler's response, from the Fetch standard's class to `wasi:http`.

import { contents } from "../http/fetch/body.js";
import { valuesOf } from "../http/fetch/headers.js";
import type { Response } from "../http/fetch/response.js";
import { Upload } from "../http/upload.js";
import { type Chunks, HOP_BY_HOP } from "../http/wire.js";
import { console } from "../platform/console.js";
import { current } from "../platform/task.js";
import { fromBase64, toUtf8 } from "../platform/text.js";
import * as wasi from "../wasi.js";

/** The host has room for so much of a new body at once. */
const SHORT_BODY_BYTES = 4096;

type Body = Uint8Array | Chunks | null;

/** A header's value is a string of bytes. Other text goes as UTF-8. */
function bytesOf(name: string, value: string): Uint8Array {
  if (/^[\t -~\x80-\xff]*$/.test(value)) return fromBase64(btoa(value));
  if (!/[^\t -~\x80-\uffff]/.test(value)) return toUtf8(value);
  throw new TypeError(`the header "${name}" has a control character, which is not allowed in an HTTP response`);
}

function lowerHeaders(response: Response, body: Body): wasi.Fields {
  const hasBytes = body instanceof Uint8Array;
  const entries: [string, Uint8Array][] = [];
  valuesOf(response.headers).forEach((values, name) => {
    if (HOP_BY_HOP.test(name) || (hasBytes && name === "content-length")) return;
    for (const value of values) entries.push([name, bytesOf(name, value)]);
  });
  if (hasBytes) entries.push(["content-length", fromBase64(btoa(`${body.length}`))]);
  return wasi.http.Fields.fromList(entries);
}

function writeShort(body: wasi.OutgoingBody, bytes: Uint8Array): void {
  const stream = body.write();
  stream.checkWrite();
  if (bytes.length > 0) stream.write(bytes);
  stream[Symbol.dispose]();
  wasi.http.OutgoingBody.finish(body, null);
}

/** Owns the way back to one request's client, until it is closed. */
export class Reply {
  /** Undefined once the response's head has been sent. */
  #out: wasi.ResponseOutparam | undefined;
  #upload: Upload | undefined;
  #hasEnded = false;
  #onEnd: ((isWhole: boolean) => void) | undefined;

  constructor(out: wasi.ResponseOutparam) {
    this.#out = out;
  }

  get hasBegun(): boolean {
    return this.#out === undefined;
  }

  /**
   * Sends a response. If its body takes a while, the promise says whether the client got all of it.
   * Nothing has been sent if this throws.
   */
  send(response: Response): Promise<boolean> | undefined {
    if (response.status === 0) throw new TypeError("the handler returned `Response.error()`; return a status instead");
    const body = contents.get(response)?.toSend() ?? null;
    if (body instanceof Promise) return body.then((bytes) => this.#begin(response, bytes) ?? true);
    return this.#begin(response, body);
  }

  #begin(response: Response, body: Body): Promise<boolean> | undefined {
    const outgoing = new wasi.http.OutgoingResponse(lowerHeaders(response, body));
    if (response.status !== 200) outgoing.setStatusCode(response.status);
    if (body instanceof Uint8Array && body.length <= SHORT_BODY_BYTES) {
      writeShort(outgoing.body(), body);
    } else if (body) {
      this.#upload = new Upload(current.task, outgoing.body(), body, this);
      this.#upload.write();
    }
    // After what there is of the body, so that both leave in one piece.
    wasi.http.ResponseOutparam.set(this.#out as wasi.ResponseOutparam, { tag: "ok", val: outgoing });
    this.#out = undefined;
    if (!this.#upload || this.#hasEnded) return undefined;
    return new Promise((resolve) => {
      this.#onEnd = resolve;
    });
  }

  onProgress(): void {}

  /** The client sees a broken connection, and so does not take a part of the body for all of it. */
  onFailure(reason: unknown): void {
    console.error("the response was broken off:", reason);
    this.#upload?.close(reason);
  }

  onEnd(isWhole: boolean): void {
    this.#hasEnded = true;
    this.#onEnd?.(isWhole);
  }

  close(): void {
    this.#upload?.close();
    // It refers back to this, and the engine frees a cycle only much later.
    this.#upload = undefined;
    this.#out?.[Symbol.dispose]();
  }
}
