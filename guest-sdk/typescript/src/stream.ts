// Attached streams: a live conversation with one client, settled by one commit.

import type { Commit } from "./context.js";
import type { TorporError } from "./error.js";
import * as host from "./host.js";
import { encode, parse } from "./json.js";
import { bigMs, optional, refuseUnknown } from "./lower.js";
import { streams } from "./registry.js";
import { type Derived, required } from "./schema.js";
import { Work } from "./trigger.js";

/** A stream's client. Frames are not stored. Once the stream is stopped, its methods throw `cancelled`. */
export class Attached extends Work {
  /** Sends a frame. It waits for a client that is behind. */
  sendFrame(frame: unknown): void {
    host.live.sendFrame(encode(frame));
  }

  /** The client's next frame, which is not checked against `T`; `undefined` after the time-out. */
  receiveFrame<T = unknown>(options: { timeoutMs?: number } = {}): T | undefined {
    refuseUnknown(options, ["timeoutMs"]);
    const frame = host.live.receiveFrame(optional(options.timeoutMs, bigMs));
    return frame === null ? undefined : parse(frame);
  }

  /** What the client's ticket vouches for; null if it came with a token. */
  claims<T = unknown>(): T {
    return (this.info.claims ?? null) as T;
  }
}

/** How a stream ended. One that was stopped has an output if its handler returned within its grace. */
export type Ending<O> =
  | { status: "completed"; output: O }
  | { status: "failed"; error: TorporError }
  | { status: "cancelled" | "detached"; output: O | undefined }
  | { status: "interrupted" };

/** Serves a stream that is opened with an `I`, and passes an `O` to `commit`. */
export interface StreamHandler<I, O> {
  /** When its client leaves, `abort` stops the stream; with `continue`, a client can attach again. */
  onDetach: "abort" | "continue";
  /** Talks with the client, in an instance of its own. It is never run again. */
  serve(client: Attached, input: I): O | PromiseLike<O>;
  /** Settles the stream, once, however it ended. The client gets the result. */
  commit(turn: Commit, input: I, ending: Ending<O>): unknown;
}

/** A stream handler whose input is of type `I`. */
export interface Stream<I> {
  /** Its name. */
  readonly name: string;
  readonly __input?: I;
}

/**
 * Declares a stream handler, with a name in kebab-case. Call it at the top of a module.
 * @derived
 */
export function stream<I, O>(name: string, handler: StreamHandler<I, O>, derived?: Derived): Stream<I> {
  const { schema, description } = required(derived);
  streams.add(name, { input: schema, description, handler });
  return { name };
}
