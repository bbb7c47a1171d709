// Other runs.

import { hopeless, type TorporError } from "../error.js";
import * as host from "../host.js";
import { encode } from "../json.js";
import { text } from "../lower.js";
import { checked, type JsonSchema } from "../schema.js";
import { Condition, wait, waitFor } from "./wait.js";

type End = { status: string; output: unknown; error?: { code: string; message: string } | null };

/** What came of waiting a while for a run. */
export type Asked<T> =
  /** It answered. */
  | { status: "replied"; output: T }
  /** It is still at it. Wait longer, or cancel it. */
  | { status: "timed_out"; run: RunHandle<T> }
  /** It has ended with this error, so asking again does not race with it. */
  | { status: "failed"; error: TorporError }
  /** Someone cancelled it. Do not ask again. */
  | { status: "cancelled" };

/** A run whose result is a `T`. */
export class RunHandle<T = unknown> {
  /** Its id. */
  readonly id: string;
  /** @internal Reads the host's account of its end. A failure is permanent, since a retry would find the same. */
  readonly resultOf: (end: End) => T;

  constructor(id: string, output: JsonSchema = {}) {
    this.id = id;
    this.resultOf = (end) => {
      if (end.error) throw hopeless(end.error.code, end.error.message);
      return checked(output, end.output, "the run's result");
    };
  }

  /** Sends it a signal. */
  signal(name: string, payload?: unknown): void {
    host.runs.signal(this.id, text(name), encode(payload));
  }

  /** Cancels it and its descendants. */
  cancel(): void {
    host.runs.cancel(this.id);
  }

  /** Waits for its result, or throws its error. Only a run can wait. */
  join(): T {
    return waitFor(Condition.ended(this));
  }

  /** Waits up to `timeoutMs`, and tells the four ways apart in which that can go. */
  joinWithin(timeoutMs: number): Asked<T> {
    const ended = { request: { run: this.id }, read: (end: End) => end };
    const end = wait([ended], false, { timeoutMs })[0]?.value;
    if (!end) return { status: "timed_out", run: this };
    if (end.status === "cancelled") return { status: "cancelled" };
    if (end.error) return { status: "failed", error: hopeless(end.error.code, end.error.message) };
    return { status: "replied", output: this.resultOf(end) };
  }
}
