/// <reference path="./imports.d.ts" />
// The imports of `torpor.wit`. Each throws its failure as a `TorporError`.

import rawSteps from "torpor:overlap/steps@1.0.0";
import rawActors from "torpor:runtime/actors@1.0.0";
import rawAgent from "torpor:runtime/agent@1.0.0";
import rawAlarm from "torpor:runtime/alarm@1.0.0";
import rawArtifacts from "torpor:runtime/artifacts@1.0.0";
import rawChat from "torpor:runtime/chat@1.0.0";
import rawContext from "torpor:runtime/context@1.0.0";
import rawConversations from "torpor:runtime/conversations@1.0.0";
import rawEmbeddings from "torpor:runtime/embeddings@1.0.0";
import rawIntents from "torpor:runtime/intents@1.0.0";
import rawLedger from "torpor:runtime/ledger@1.0.0";
import rawLive from "torpor:runtime/live@1.0.0";
import rawRun from "torpor:runtime/run@1.0.0";
import rawRuns from "torpor:runtime/runs@1.0.0";
import rawSockets from "torpor:runtime/sockets@1.0.0";
import rawStorage from "torpor:runtime/storage@1.0.0";
import rawTopics from "torpor:runtime/topics@1.0.0";
import rawWeb from "torpor:runtime/web@1.0.0";
import { type Failure, fromFailure } from "./error.js";
import type { Pollable } from "./wasi.js";

export type Address = { className: string; name: string };
export type Outcome<T, E> = { tag: "ok"; val: T } | { tag: "err"; val: E };
export type Entry = { key: string; value: Uint8Array };
export type Fact = { seq: bigint; kind: string; payload: string; atMs: bigint };
export type Frame = { tag: "text"; val: string } | { tag: "binary"; val: Uint8Array };
export type Audience = { tag: "one" | "tagged"; val: string } | { tag: "all" };
export type Socket = { id: string; tags: string[]; attachment: string; claims: string };

type KeyRange = Record<"start" | "startAfter" | "end" | "prefix", string | null> & {
  reverse: boolean;
  limit: number | null;
};

type StepState<Attempt = { id: string; number: number }> =
  { tag: "execute"; val: Attempt } | { tag: "done"; val: string } | { tag: "failed"; val: Failure };

type Calls = {
  call(to: Address, method: string, args: string): string;
  send(to: Address, method: string, args: string, options: string): void;
};

/** The `E` of a WIT `result<T, E>`, from what its function threw. */
export function payloadOf(thrown: unknown): unknown {
  return (thrown as { payload?: unknown }).payload;
}

export function guarded<T>(functions: unknown): T {
  const entries = Object.entries(functions as Record<string, (...args: unknown[]) => unknown>);
  const guards = entries.map(([name, call]) => [
    name,
    (...args: unknown[]) => {
      try {
        return call(...args);
      } catch (thrown) {
        const failure = payloadOf(thrown);
        throw failure ? fromFailure(failure as Failure) : thrown;
      }
    },
  ]);
  return Object.fromEntries(guards);
}

export const context = guarded<{
  info(): string;
  variable(name: string): string | null;
  callHost(name: string, argument: string): string;
  takeHttpFailure(): Failure | null;
  decodeText(contentType: string, body: Uint8Array): string;
}>(rawContext);

export const storage = guarded<{
  get(keys: string[]): (Uint8Array | null)[];
  put(entries: Entry[]): void;
  delete(keys: string[]): number;
  deleteAll(): void;
  entries(range: KeyRange): Entry[];
  loadFields(): Uint8Array | null;
  saveFields(fields: Uint8Array): void;
}>(rawStorage);

export const alarm = guarded<{
  get(): bigint | null;
  set(atMs: bigint): void;
  delete(): void;
}>(rawAlarm);

export const actors = guarded<Calls>(rawActors);

export const runs = guarded<{
  start(to: Address, handler: string, input: string, options: string): string;
  signal(run: string, name: string, payload: string): void;
  cancel(run: string): void;
}>(rawRuns);

export const topics = guarded<{
  follow(topic: string, method: string): void;
  unfollow(topic: string): void;
  emit(topic: string, payload: string): void;
}>(rawTopics);

export const run = guarded<
  Calls & {
    beginStep(name: string, args: string, options: string): StepState;
    endStep(outcome: Outcome<string, Failure>): StepState;
    wait(request: string): string;
    check(): void;
    settleMessage(seq: bigint, error: Failure | null): void;
    approval(reason: string, subject: string, timeoutMs: bigint | null): string;
    userApproval(reason: string, subject: string, timeoutMs: bigint | null): string;
    acquireSlot(pool: string): bigint;
    releaseSlot(claim: bigint): void;
    continueAsNew(input: string): void;
  }
>(rawRun);

export const steps = guarded<{
  start(name: string, args: string, atMostOnce: boolean): bigint;
  subscribe(step: bigint): Pollable;
  take(step: bigint): StepState<string> | null;
  enter(step: bigint | null): void;
  finish(step: bigint, outcome: Outcome<string, Failure>): void;
}>(rawSteps);

export const agent = guarded<{
  submit(request: string): string;
  correct(fault: string): string;
  complete(request: string): string;
  callTools(calls: string): string;
  listTools(options: string): string;
  readFile(artifact: string): Uint8Array;
  usage(): string;
}>(rawAgent);

export const embeddings = guarded<{
  embed(texts: string[], options: string): { vectors: ArrayLike<number>[]; usage: string };
}>(rawEmbeddings);

export const conversations = guarded<{
  messages(name: string, last: number | null): string;
  append(name: string, messages: string): void;
  delete(name: string): boolean;
}>(rawConversations);

export const ledger = guarded<{
  append(kind: string, payload: string): bigint;
  read(query: string): Fact[];
  getRow(projection: string, identity: string): string | null;
  listRows(projection: string, after: string | null, limit: number): { identity: string; state: string }[];
}>(rawLedger);

export const artifacts = guarded<{
  put(content: Uint8Array): string;
  get(digest: string): Uint8Array | null;
}>(rawArtifacts);

export const intents = guarded<{
  enqueue(trigger: string, input: string, atMs: bigint | null): bigint;
  cancel(id: bigint): void;
}>(rawIntents);

export const live = guarded<{
  cancelled(waitMs: bigint): boolean;
  sendFrame(frame: string): void;
  receiveFrame(timeoutMs: bigint | null): string | null;
}>(rawLive);

export const sockets = guarded<{
  find(among: Audience): Socket[];
  setTags(id: string, tags: string[]): void;
  setAttachment(id: string, attachment: string): void;
  offeredProtocols(id: string): string[];
  setProtocol(id: string, protocol: string): void;
  protocol(id: string): string | null;
  send(to: Audience, frame: Frame): void;
  close(id: string, code: number, reason: string): void;
}>(rawSockets);

export const web = /* @__PURE__ */ guarded<{
  user(): string | null;
  issueToken(options: string): string;
  getRun(run: string, waitMs: bigint): string;
  listApprovals(run: string | null): string;
  decideApproval(id: string, approved: boolean, comment: string | null): void;
  handOverToSocket(to: Address, parameters: string, claims: string | null): string;
  handOverToFeed(run: string, options: string): string;
}>(rawWeb);

type ChatResponse = { status: number; headers: [string, string][]; body: string };

export const chat = /* @__PURE__ */ guarded<{
  serve(to: Address, handler: string, method: string, path: string, body: string, options: string): ChatResponse;
  history(conversation: string, options: string): string;
}>(rawChat);
