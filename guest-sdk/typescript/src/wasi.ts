/// <reference path="./imports.d.ts" />
// The imports from WASI. A function throws the `E` of its `result<T, E>` as an error's `payload`.

import rawStderr from "wasi:cli/stderr@0.2.12";
import rawStdout from "wasi:cli/stdout@0.2.12";
import rawClock from "wasi:clocks/monotonic-clock@0.2.12";
import rawHandler from "wasi:http/outgoing-handler@0.2.12";
import rawHttp from "wasi:http/types@0.2.12";
import rawPoll from "wasi:io/poll@0.2.12";
import rawRandom from "wasi:random/random@0.2.12";
import type { Outcome } from "./host.js";

export type Pollable = Disposable;

interface Subscribable extends Disposable {
  subscribe(): Pollable;
}

export interface InputStream extends Subscribable {
  read(length: bigint): Uint8Array;
}

export interface OutputStream extends Subscribable {
  checkWrite(): bigint;
  write(contents: Uint8Array): void;
  blockingWriteAndFlush(contents: Uint8Array): void;
}

export interface Fields extends Disposable {
  append(name: string, value: Uint8Array): void;
  entries(): [string, Uint8Array][];
}

export interface OutgoingBody extends Disposable {
  write(): OutputStream;
}

export interface OutgoingRequest extends Disposable {
  body(): OutgoingBody;
  setMethod(method: { tag: "other"; val: string }): void;
  setScheme(scheme: { tag: string }): void;
  setAuthority(authority: string): void;
  setPathWithQuery(path: string): void;
}

export interface IncomingResponse extends Disposable {
  status(): number;
  headers(): Fields;
  consume(): IncomingBody;
}

export interface IncomingBody extends Disposable {
  stream(): InputStream;
}

export interface IncomingRequest extends Disposable {
  method(): { tag: string; val?: string };
  scheme(): { tag: string; val?: string } | null;
  authority(): string | null;
  pathWithQuery(): string | null;
  headers(): Fields;
  consume(): IncomingBody;
}

export interface OutgoingResponse extends Disposable {
  setStatusCode(status: number): void;
  body(): OutgoingBody;
}

export type ResponseOutparam = Disposable;

export interface FutureResponse extends Subscribable {
  get(): Outcome<Outcome<IncomingResponse, unknown>, undefined> | null;
}

export const stdout = rawStdout as { getStdout(): OutputStream };
export const stderr = rawStderr as { getStderr(): OutputStream };
export const poll = rawPoll as { poll(among: Pollable[]): ArrayLike<number> };
export const clock = rawClock as { now(): bigint; subscribeDuration(ns: bigint): Pollable };

export const random = rawRandom as {
  getRandomBytes(length: bigint): Uint8Array;
  getRandomU64(): bigint;
};

export const handler = rawHandler as {
  handle(request: OutgoingRequest, options: null): FutureResponse;
};

export const http = rawHttp as {
  Fields: { new (): Fields; fromList(entries: [string, Uint8Array][]): Fields };
  OutgoingRequest: new (headers: Fields) => OutgoingRequest;
  OutgoingResponse: new (headers: Fields) => OutgoingResponse;
  ResponseOutparam: { set(out: ResponseOutparam, response: Outcome<OutgoingResponse, never>): void };
  OutgoingBody: { finish(body: OutgoingBody, trailers: null): void };
};
