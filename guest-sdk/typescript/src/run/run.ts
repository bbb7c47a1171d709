// Runs: straight-line code that survives crashes.

import * as host from "../host.js";
import { encode, parse } from "../json.js";
import { bigMs, optional, refuseUnknown, type Time, text } from "../lower.js";
import type { ChatMessage, Prompt, ToolCall } from "../message.js";
import { finishSteps } from "../platform/loop.js";
import { type ActorClass, classOf } from "../registry.js";
import { type Asker, type Client, clientOf } from "../remote.js";
import { Scope } from "../scope.js";
import {
  type Answer,
  complete,
  type Decision,
  type ModelOptions,
  type Reply,
  type SubmitOptions,
  submit,
  type ToolInfo,
  type ToolOptions,
  type Usage,
} from "./agent.js";
import { type Embeddings, type EmbedOptions, embed } from "./embeddings.js";
import { RunHandle } from "./handle.js";
import type { Message } from "./inbox.js";
import { overlappingStep } from "./overlap.js";
import { withOverlappingSlot, withSlot } from "./slot.js";
import { type Step, type StepOptions, step } from "./step.js";
import { Condition, type Met, type Patience, type Values, wait, waitFor } from "./wait.js";

type Conditions = readonly Condition<unknown>[];

function isPrompt(value: Prompt | object): value is Prompt {
  return typeof value === "string" || Array.isArray(value);
}

/**
 * The current run. A static `@runner` method gets it by taking a `Run` as its first parameter.
 *
 * After a crash or a long wait the method starts again from its first line, and each effect that
 * was recorded returns its result at once. So outside its steps it must do the same every time.
 * `Date`, `Math.random` and `crypto` do.
 */
export class Run extends Scope {
  protected override get calls(): typeof host.actors {
    return host.run;
  }

  /** The run's id. While a fork replays what it inherited, it is that of the run it came from. */
  get id(): string {
    return JSON.parse(host.context.info()).run;
  }

  /** A client for the run's own actor, which is how a run reaches its state. */
  own<A extends object>(type: ActorClass<A>): Client<A> {
    return this.actor(type, this.name);
  }

  /** A step whose body only throws. */
  step(name: string, body: (step: Step) => never, options?: StepOptions): never;
  /** As a step with a plain body, but it does not block: `Promise.all` and `Promise.race` overlap such steps. */
  step<T>(name: string, body: (step: Step) => PromiseLike<T>, options?: StepOptions): Promise<T>;
  /**
   * Runs `body` and records its result as JSON; a replay returns that instead.
   *
   * If a crash falls between the body and the record, the body runs again. Pass on what it makes
   * through its result alone: a replay skips it, so the build refuses a body that changes an outer variable.
   * What it throws comes out as a `TorporError`.
   */
  step<T>(name: string, body: (step: Step) => T, options?: StepOptions): Awaited<T>;
  step(name: string, body: (step: Step) => unknown, options: StepOptions = {}): unknown {
    return step(name, body, options);
  }

  /** @internal What the build calls in the place of `step`, if the body's type is that of an `async` function. */
  overlappingStep<T>(name: string, body: (step: Step) => PromiseLike<T>, options: StepOptions = {}): Promise<T> {
    return overlappingStep(name, body, options);
  }

  /** Sleeps, across restarts. */
  sleep(ms: number): void {
    waitFor(Condition.sleep(ms));
  }

  /** Sleeps until `at`. */
  sleepUntil(at: Time): void {
    waitFor(Condition.until(at));
  }

  /** Waits for a signal, and returns its payload. One that came earlier has been kept. */
  signal<T = unknown>(name: string): T;
  /** Waits for a signal, and returns its payload; `undefined` after the time-out. */
  signal<T = unknown>(name: string, patience: Patience): T | undefined;
  signal<T>(name: string, patience?: Patience): T | undefined {
    return wait([Condition.signal<T>(name)], false, patience)[0]?.value;
  }

  /** Waits for the first of `conditions`. A replay picks the same one. */
  any<const C extends Conditions>(conditions: C): Met<C>;
  /** Waits for the first of `conditions`; `undefined` after the time-out. */
  any<const C extends Conditions>(conditions: C, patience: Patience): Met<C> | undefined;
  any(conditions: Conditions, patience?: Patience): unknown {
    return wait(conditions, false, patience)[0];
  }

  /** Waits for all of `conditions`, and returns what they gave, in order. */
  all<const C extends Conditions>(conditions: C): Values<C>;
  /** Waits for all of `conditions`. After the time-out it returns `undefined`, and takes nothing. */
  all<const C extends Conditions>(conditions: C, patience: Patience): Values<C> | undefined;
  all(conditions: Conditions, patience?: Patience): unknown {
    const met = wait(conditions, true, patience);
    return met.length === conditions.length ? met.map(({ value }) => value) : undefined;
  }

  /** Waits for all of `runs`, and returns their results in order, or throws the first error among them. */
  joinAll<T>(runs: readonly RunHandle<T>[]): T[] {
    return wait(runs.map(Condition.ended), true).map(({ value }) => value);
  }

  /** A client whose methods start a child on another agent and wait a while: `run.ask(Analyst, "a", 5000).review(draft)`. */
  ask<C extends ActorClass>(type: C, name: string, timeoutMs: number): Asker<C> {
    const known = classOf(type);
    const remote = this.remote(known.name, name);
    return clientOf(known.runs, (handler, input, output) =>
      new RunHandle(remote.start(handler, input).id, output).joinWithin(timeoutMs),
    );
  }

  /** Waits for up to `max` messages; none after the time-out. The handler must be `@runner({ inbox: true })`. */
  receive(max: number, patience?: Patience): Message[] {
    return wait([Condition.messages(max)], false, patience)[0]?.value ?? [];
  }

  /**
   * Throws if the run has been cancelled or is out of time. Call it now and then in long work.
   *
   * Any effect throws in the same way. The run is told once, and can then clean up within its grace.
   */
  check(): void {
    host.run.check();
  }

  /** Ends this run and starts its handler again with a fresh log, on the current code. The input is by parameter name. */
  continueAsNew(input: object = {}): never {
    host.run.continueAsNew(encode(input));
    throw new Error("the host did not end the run");
  }

  /**
   * Calls the model, and the tools that it chooses, until it answers. A crash resumes after the last call that ended.
   *
   * If an answer does not fit `output`, or `validate` objects, the model is told why and answers again.
   */
  submit<T = undefined>(prompt: Prompt, options?: SubmitOptions<T>): Answer<T>;
  /** Answers a stored conversation as it is, such as a chat, whose last message is the user's. */
  submit<T = undefined>(options: SubmitOptions<T> & { conversation: string }): Answer<T>;
  submit<T>(first: Prompt | SubmitOptions<T>, options: SubmitOptions<T> = {}): Answer<T> {
    finishSteps();
    return isPrompt(first) ? submit(first, options) : submit([], first);
  }

  /** The newest messages of one of its actor's conversations, oldest first: by default 100. */
  history(conversation: string, options?: { last?: number }): ChatMessage[];
  /** Those messages as the AI SDK's `UIMessage`s, or as AG-UI's. They are not checked against `M`. */
  history<M = unknown>(conversation: string, options: { last?: number; format: "ai-sdk" | "ag-ui" }): M[];
  history(conversation: string, options: { last?: number; format?: string } = {}): unknown[] {
    refuseUnknown(options, ["last", "format"]);
    return parse(host.chat.history(text(conversation), encode(options)));
  }

  /** Calls the model once, for a loop of your own. */
  complete(prompt: Prompt, options: ModelOptions<unknown> = {}): Reply {
    return complete(prompt, options);
  }

  /** Makes the calls of a reply at once, through the same checks as `submit`, and returns a message for each. */
  callTools(calls: readonly ToolCall[]): ChatMessage[] {
    finishSteps();
    return parse(host.agent.callTools(encode(calls)));
  }

  /** The tools that `callTools` can call, with those of the class's MCP servers. */
  listTools(options: ToolOptions = {}): ToolInfo[] {
    refuseUnknown(options, ["tools"]);
    return parse(host.agent.listTools(encode(options)));
  }

  /** The bytes of a file that a message has as an `artifact`. It needs no step, and the log does not hold them. */
  readFile(artifact: string): Uint8Array {
    return host.agent.readFile(text(artifact));
  }

  /** Gives a vector for each text. */
  embed(texts: readonly string[], options: EmbedOptions = {}): Embeddings {
    return embed(texts, options);
  }

  /** What this run has used so far. */
  usage(): Usage {
    return parse(host.agent.usage());
  }

  /** Waits until someone approves or rejects `subject`. If the time-out comes first, that is a rejection. */
  approval(reason: string, subject: unknown, patience: Patience = {}): Decision {
    refuseUnknown(patience, ["timeoutMs"]);
    const { timeoutMs } = patience;
    finishSteps();
    return parse(host.run.approval(text(reason), encode(subject), optional(timeoutMs, bigMs)));
  }

  /** As {@link Run.approval}, but it asks the run's end user. If it has none, an operator is asked. */
  userApproval(reason: string, subject: unknown, patience: Patience = {}): Decision {
    refuseUnknown(patience, ["timeoutMs"]);
    const { timeoutMs } = patience;
    finishSteps();
    return parse(host.run.userApproval(text(reason), encode(subject), optional(timeoutMs, bigMs)));
  }

  /** Holds a slot through work that only throws. */
  withSlot(pool: string, work: () => never): never;
  /** Holds a slot until `work` has settled. Within one run, such work for one pool takes turns. */
  withSlot<T>(pool: string, work: () => PromiseLike<T>): Promise<T>;
  /** Waits for a slot of a resource pool, and holds it through `work`, whose waits included. */
  withSlot<T>(pool: string, work: () => T): Awaited<T>;
  withSlot(pool: string, work: () => unknown): unknown {
    return withSlot(pool, work);
  }

  /** @internal What the build calls in the place of `withSlot`, if the work's type is that of an `async` function. */
  withOverlappingSlot<T>(pool: string, work: () => PromiseLike<T>): Promise<T> {
    return withOverlappingSlot(pool, work);
  }
}
