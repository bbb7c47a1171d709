// Writing the body of a request or a response, as fast as the host takes it.

import type { Task, Watch } from "../platform/task.js";
import * as wasi from "../wasi.js";
import { type Chunks, isEndOfStream } from "./wire.js";

const NOTHING = new Uint8Array();

interface Listener {
  onProgress(): void;
  /** The body's source has failed. If the host stops taking the body, the response says why. */
  onFailure(reason: unknown): void;
  /** Nothing more will be written: the body is whole, or it was broken off. */
  onEnd?(isWhole: boolean): void;
}

export class Upload {
  readonly #task: Task;
  readonly #listener: Listener;
  readonly #body: wasi.OutgoingBody;
  readonly #stream: wasi.OutputStream;
  /** Null once it has given its last chunk. */
  #source: Chunks | null;
  #unwritten: Uint8Array;
  #watch: Watch | undefined;
  #isClosed = false;

  constructor(task: Task, body: wasi.OutgoingBody, content: Uint8Array | Chunks, listener: Listener) {
    this.#task = task;
    this.#listener = listener;
    this.#body = body;
    this.#stream = body.write();
    this.#source = content instanceof Uint8Array ? null : content;
    this.#unwritten = content instanceof Uint8Array ? content : NOTHING;
  }

  /** Writes what the host has room for, and arranges to go on. */
  write(): void {
    this.#watch?.cancel();
    try {
      while (this.#unwritten.length > 0) {
        const room = Number(this.#stream.checkWrite());
        if (room === 0) {
          this.#watch = this.#task.watch(this.#stream.subscribe(), () => this.write());
          return;
        }
        this.#stream.write(this.#unwritten.slice(0, room));
        this.#unwritten = room < this.#unwritten.length ? this.#unwritten.subarray(room) : NOTHING;
        this.#listener.onProgress();
      }
    } catch (thrown) {
      isEndOfStream(thrown);
      this.close();
      return;
    }
    if (!this.#source) this.#finish();
    else
      this.#source.read().then(
        (next) => this.#take(next),
        (reason) => this.#listener.onFailure(reason),
      );
  }

  #take({ done, value }: { done: boolean; value?: unknown }): void {
    if (this.#isClosed) return;
    if (done) {
      this.#source = null;
    } else if (value instanceof Uint8Array) {
      this.#unwritten = value;
    } else {
      this.#listener.onFailure(new TypeError("each chunk of a body must be a Uint8Array"));
      return;
    }
    this.write();
  }

  #finish(): void {
    this.#isClosed = true;
    this.#stream[Symbol.dispose]();
    try {
      wasi.http.OutgoingBody.finish(this.#body, null);
    } catch {
      this.#listener.onFailure(new TypeError("the body is not as long as its Content-Length says"));
    }
    this.#listener.onEnd?.(true);
  }

  /** Breaks the body off, unless it is complete. */
  close(reason?: unknown): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#watch?.cancel();
    this.#stream[Symbol.dispose]();
    this.#body[Symbol.dispose]();
    if (!this.#task.isOver) this.#source?.cancel(reason).catch(() => {});
    this.#listener.onEnd?.(false);
  }
}
