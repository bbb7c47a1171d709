// Durable triggers: outside work that follows a commit, and is settled once.

import type { Commit } from "./context.js";
import { Raised } from "./error.js";
import * as host from "./host.js";
import { bigMs } from "./lower.js";
import { triggers } from "./registry.js";
import { type Derived, required } from "./schema.js";
import { Scope } from "./scope.js";

/** What tells an intent from every other. It is the same in each attempt. */
export interface IntentId {
  /** Its id within its actor. */
  id: number;
  /** The number of the fact that it came with. */
  event: number;
  /** An idempotency key, made of those two and the actor. */
  key: string;
}

/** Work outside the actor's turns, which can be asked to stop. It reaches none of the actor's state. */
export abstract class Work extends Scope {
  /** Throws `cancelled` if the work has been asked to stop. Let that pass to end as cancelled. */
  check(): void {
    this.pause(0);
  }

  /** Sleeps, and throws as `check` does as soon as the work is asked to stop. */
  pause(ms: number): void {
    if (host.live.cancelled(bigMs(ms))) throw new Raised("cancelled", "the work was cancelled");
  }
}

/** One attempt at an intent. */
export class Acquire extends Work {
  /** Which intent this is. */
  get intent(): IntentId {
    return this.info.intent;
  }

  /** `redrive` if an earlier attempt failed or was cut off, and may have reached the provider. */
  get mode(): "normal" | "redrive" {
    return this.info.intent.mode === "normal" ? "normal" : "redrive";
  }
}

/** Outside work for an input `I`, of which `acquire` passes an `O` to `commit`. */
export interface TriggerHandler<I, O> {
  /** With `cooperative`, `acquire` is told of a request to cancel. With `ignored`, that is refused. */
  cancellation: "cooperative" | "ignored";
  /** Does the work, in an instance of its own. After a crash it runs again, so give providers `work.intent.key`. */
  acquire(work: Acquire, input: I): O | PromiseLike<O>;
  /** Settles the intent, at most once. */
  commit(turn: Commit, input: I, output: O): unknown;
  /** Settles an intent that was cancelled before it began, or whose `acquire` threw `cancelled`. */
  commitCancelled(turn: Commit, input: I): unknown;
}

/** A trigger whose intents are of type `I`. Pass it to `ctx.enqueue`. */
export interface Trigger<I> {
  /** Its name. */
  readonly name: string;
  readonly __input?: I;
}

/**
 * Declares a trigger, with a name in kebab-case. Call it at the top of a module.
 * @derived
 */
export function trigger<I, O>(name: string, handler: TriggerHandler<I, O>, derived?: Derived): Trigger<I> {
  const { schema, description } = required(derived);
  triggers.add(name, { input: schema, description, handler });
  return { name };
}
