// One request and its response, in the event loop. Both `fetch` and the blocking calls are built on this.

import { RequestFailure } from "../error.js";
import { payloadOf } from "../host.js";
import { current, enqueue, type Outcome, type Task, type Watch } from "../platform/task.js";
import * as wasi from "../wasi.js";
import { type Claimant, slotsOf } from "./slots.js";
import { Upload } from "./upload.js";
import {
  Download,
  type Head,
  isEndOfStream,
  joined,
  liftHead,
  lowerRequest,
  type Outgoing,
  takeFailure,
} from "./wire.js";

const READ_BYTES = 1n << 20n;
/** How much of a body is read before it is asked for, unless other requests wait for this one's slot. */
const READ_AHEAD_BYTES = 1 << 20;

export interface ExchangeListener {
  /** Something was sent or received. */
  onProgress?(): void;
  /** Nothing is left to abort: it has ended and all that arrived has been read, or its task has ended. */
  onDone?(): void;
  /** Its task has ended before any of the response came. */
  onDropped?(): void;
}

/**
 * A request, from when it waits for a slot until its response has ended.
 *
 * It belongs to the task that made it, and is dropped with that. It holds no WASI resource once it is closed.
 */
export class Exchange extends Download implements Claimant {
  readonly task: Task = current.task;
  readonly #outgoing: Outgoing;
  readonly #listener: ExchangeListener;
  /** Each is the child of the one before. */
  readonly #resources: Disposable[] = [];
  #watch: Watch | undefined;
  #upload: Upload | undefined;
  #head: Head | undefined;
  #chunks: Uint8Array[] = [];
  #unreadBytes = 0;
  #wantsAll = false;
  #end: Outcome | undefined;
  /** Wakes whoever awaits the head or more of the body. */
  #wake: (() => void) | undefined;

  constructor(outgoing: Outgoing, listener: ExchangeListener = {}) {
    super();
    this.#outgoing = outgoing;
    this.#listener = listener;
    this.task.defer(this.#drop);
    if (slotsOf(this.task).claim(this)) this.#send();
  }

  onSlot(): void {
    enqueue(() => this.#send(), undefined, { task: this.task, stores: undefined });
  }

  onCrowded(): void {
    this.#throttle();
  }

  /** The response's status and headers. */
  async head(): Promise<Head> {
    while (!this.#head && !this.#end) await this.#change();
    if (this.#head) return this.#head;
    throw this.#end?.val;
  }

  /** All of the body that has arrived since the last read, once there is any; null at its end. */
  read(): Promise<Uint8Array | null> {
    if (this.#chunks.length > 0) return Promise.resolve(this.#takeChunks());
    if (!this.#end) return this.#change().then(() => this.read());
    return this.#end.tag === "ok" ? Promise.resolve(null) : Promise.reject(this.#end.val);
  }

  /** The rest of the body. */
  async readAll(): Promise<Uint8Array> {
    this.#wantsAll = true;
    this.#throttle();
    while (!this.#end) await this.#change();
    if (this.#end.tag === "err") throw this.#end.val;
    return this.#takeChunks();
  }

  /** Gives it up, with what has not been read. Whatever awaits it is rejected with `reason`. */
  abort(reason: unknown): void {
    if (this.#end && this.#chunks.length === 0) return;
    this.#chunks = [];
    this.#close({ tag: "err", val: reason });
    this.#end = { tag: "err", val: reason };
    this.#checkDone();
  }

  readonly #drop = (): void => {
    if (!this.#head && !this.#end) this.#listener.onDropped?.();
    const message = "this request was dropped when its handler or step ended; read its body before that";
    this.#close({ tag: "err", val: new TypeError(message) });
    this.#checkDone();
  };

  #checkDone(): void {
    const isDone = this.task.isOver || (this.#end && this.#chunks.length === 0);
    if (isDone && this.task.cleanups?.delete(this.#drop)) this.#listener.onDone?.();
  }

  #change(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #notify(): void {
    this.#wake?.();
    this.#wake = undefined;
  }

  #takeChunks(): Uint8Array {
    const chunks = this.#chunks;
    this.#chunks = [];
    this.#unreadBytes = 0;
    this.#throttle();
    this.#checkDone();
    return chunks.length === 1 ? (chunks[0] as Uint8Array) : joined(chunks);
  }

  #isFull(): boolean {
    return this.#unreadBytes >= READ_AHEAD_BYTES && !this.#wantsAll && !slotsOf(this.task).isCrowded;
  }

  #throttle(): void {
    if (this.#watch) this.#watch.isPaused = this.#isFull();
  }

  #send(): void {
    if (this.#end) return;
    try {
      const request = lowerRequest(this.#outgoing);
      const { body } = this.#outgoing;
      if (body && !(body instanceof Uint8Array && body.length === 0)) {
        this.#upload = new Upload(this.task, request.body(), body, {
          onProgress: () => this.#listener.onProgress?.(),
          onFailure: (reason) => this.abort(reason),
        });
      }
      const pending = wasi.handler.handle(request, null);
      this.#resources.push(pending);
      this.#watch = this.task.watch(pending.subscribe(), () => this.#receiveHead(pending));
      this.#upload?.write();
    } catch (thrown) {
      const cause = thrown instanceof RequestFailure ? undefined : payloadOf(thrown);
      this.abort(cause ? takeFailure(cause) : thrown);
    }
  }

  #receiveHead(pending: wasi.FutureResponse): void {
    const outcome = pending.get()?.val;
    if (outcome?.tag !== "ok") {
      this.abort(takeFailure(outcome?.val));
      return;
    }
    const response = outcome.val;
    const body = response.consume();
    const stream = body.stream();
    this.#resources.push(response, body, stream);
    this.#head = liftHead(response);
    this.#watch?.cancel();
    this.#watch = this.task.watch(stream.subscribe(), () => this.#receiveBody(stream));
    this.#receiveBody(stream);
  }

  #receiveBody(stream: wasi.InputStream): void {
    this.#listener.onProgress?.();
    try {
      // A bound, so that a fast server cannot keep timers and other requests from their turn.
      for (let total = 0; total < READ_AHEAD_BYTES; ) {
        const chunk = stream.read(READ_BYTES);
        if (chunk.length === 0) break;
        this.#chunks.push(chunk);
        this.#unreadBytes += chunk.length;
        total += chunk.length;
      }
    } catch (thrown) {
      const cause = payloadOf(thrown);
      if (!cause) throw thrown;
      this.#close(isEndOfStream(thrown) ? { tag: "ok", val: undefined } : { tag: "err", val: takeFailure(cause) });
      return;
    }
    this.#throttle();
    this.#notify();
  }

  #close(end: Outcome): void {
    if (this.#end) return;
    this.#end = end;
    this.#watch?.cancel();
    this.#upload?.close(end.val);
    for (const resource of this.#resources.splice(0).reverse()) resource[Symbol.dispose]();
    slotsOf(this.task).release(this);
    this.#checkDone();
    this.#notify();
  }
}
