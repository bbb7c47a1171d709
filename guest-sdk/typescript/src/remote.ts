// Other actors.

import type * as host from "./host.js";
import { runs } from "./host.js";
import { encode, parse } from "./json.js";
import { ms, optional, refuseUnknown, text } from "./lower.js";
import type { Handler } from "./registry.js";
import { type Asked, RunHandle } from "./run/handle.js";
import type { JsonSchema } from "./schema.js";
import type { Scope } from "./scope.js";
import type { Passed } from "./standard/types.js";

type Callable = (...args: never[]) => unknown;
type Functions<T> = { [K in keyof T]-?: T[K] extends Callable ? K : never }[keyof T];
type Result<F> = F extends (...args: never[]) => infer R ? Awaited<R> : never;

/** The parameters of a handler, without its context. */
type OwnParameters<F> = F extends (...args: infer P) => unknown
  ? P extends [infer First, ...infer Rest]
    ? unknown extends First
      ? P
      : [First] extends [Scope]
        ? Rest
        : P
    : P
  : never;

type EachPassed<P> = { [K in keyof P]: Passed<P[K]> };

/** What a caller passes to a handler. */
type Arguments<F> = Extract<EachPassed<OwnParameters<F>>, unknown[]>;

/** Calls the methods of an `A`. */
export type Client<A> = { [K in Functions<A>]: (...args: Arguments<A[K]>) => Result<A[K]> };
/** Sends calls of the methods of an `A` as messages. */
export type Sender<A> = { [K in Functions<A>]: (...args: Arguments<A[K]>) => void };
/** Starts the runs of the class `C`. */
export type Starter<C> = {
  [K in Functions<C>]: (...args: Arguments<C[K]>) => RunHandle<Result<C[K]>>;
};
/** Starts the runs of the class `C`, and waits a while for each. */
export type Asker<C> = { [K in Functions<C>]: (...args: Arguments<C[K]>) => Asked<Result<C[K]>> };

/** How a message is sent. */
export interface SendOptions {
  /** For 24 hours, a repeat from this actor is dropped; another body is a dead letter. */
  id?: string;
  /** Holds the message back for this long. */
  delayMs?: number;
  /** With `false`, the message neither wakes nor starts the run that drains the receiver's inbox. */
  notify?: boolean;
}

/** How a run is started. Each `max` lowers the class's limit. */
export interface StartOptions {
  /** From 0, critical, to 4, backlog. The default is 2, or a child's parent's. */
  priority?: 0 | 1 | 2 | 3 | 4;
  /** Its working time. */
  maxDurationMs?: number;
  /** Its tool calls. */
  maxToolCalls?: number;
  /** Agents nested as tools. */
  maxRecursionDepth?: number;
  /** Tokens sent. */
  maxTokensIn?: number;
  /** Tokens received. */
  maxTokensOut?: number;
  /** Its cost in dollars, as in `"0.25"`. */
  maxCostUsd?: string;
  /** In an HTTP handler: the same key from the same user gives the same run. */
  idempotencyKey?: string | undefined;
}

/** Their JSON identifies a start in a run's log, so a new member must be left out unless it is given. */
export function lowerStartOptions(options: StartOptions): object {
  refuseUnknown(options, [
    "priority",
    "maxDurationMs",
    "maxToolCalls",
    "maxRecursionDepth",
    "maxTokensIn",
    "maxTokensOut",
    "maxCostUsd",
    "idempotencyKey",
  ]);
  return {
    priority: options.priority,
    max_duration_ms: optional(options.maxDurationMs, ms),
    max_tool_calls: options.maxToolCalls,
    max_recursion_depth: options.maxRecursionDepth,
    max_tokens_in: options.maxTokensIn,
    max_tokens_out: options.maxTokensOut,
    max_cost_usd: options.maxCostUsd,
    idempotency_key: options.idempotencyKey,
  };
}

/** An actor, reached by the kebab-case names of its methods. Arguments are an object by parameter name. */
export class Remote {
  readonly #address: host.Address;
  readonly #calls: typeof host.actors;

  constructor(address: host.Address, calls: typeof host.actors) {
    this.#address = address;
    this.#calls = calls;
  }

  /** Calls a method and waits. The result is not checked against `R`. */
  call<R = unknown>(method: string, args?: unknown): R {
    return parse(this.#calls.call(this.#address, text(method), encode(args)));
  }

  /** Sends a call of a method; from a turn, once that has committed. */
  send(method: string, args?: unknown, how: SendOptions = {}): void {
    refuseUnknown(how, ["id", "delayMs", "notify"]);
    const { id, delayMs = 0, notify } = how;
    const options = encode({ id, delay_ms: ms(delayMs), notify });
    this.#calls.send(this.#address, text(method), encode(args), options);
  }

  /** Starts a run. */
  start<R = unknown>(handler: string, input?: unknown, options: StartOptions = {}): RunHandle<R> {
    const wire = encode(lowerStartOptions(options));
    return new RunHandle(runs.start(this.#address, text(handler), encode(input), wire));
  }
}

function argumentsOf({ parameters, check }: Handler, values: unknown[]): object {
  if (check) return values[0] ?? {};
  if (parameters.length === 0) return {};
  const names = parameters.flatMap((one) => ("argument" in one ? [one.argument] : []));
  return Object.fromEntries(names.map((one, at) => [one, values[at]]));
}

/** An object with a function for each handler, which names its arguments and passes them to `invoke`. */
export function clientOf<T>(
  handlers: Record<string, Handler>,
  invoke: (name: string, args: object, output: JsonSchema) => unknown,
): T {
  const client: Record<string, unknown> = {};
  for (const name of Object.keys(handlers)) {
    const handler = handlers[name] as Handler;
    client[handler.key] = (...values: unknown[]) => invoke(name, argumentsOf(handler, values), handler.output);
  }
  return client as T;
}
