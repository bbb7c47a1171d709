// The inbox, as the run that drains it sees it.

import { toFailure } from "../dispatch/failure.js";
import * as host from "../host.js";
import type { TopicMessage } from "../topic.js";

export interface WireMessage {
  seq: number;
  name: string;
  payload: unknown;
  id: string | null;
  sender: string | null;
  attempt: number;
  topic: TopicMessage | null;
}

/** A message that the run holds. One that it has not settled by its next receive, or its end, is rejected. */
export class Message {
  /** The name that it was sent under, in place of a method's. */
  readonly name: string;
  /** What it was sent with. */
  readonly payload: unknown;
  /** The id that its sender gave it. */
  readonly id: string | undefined;
  /** `class/name`, a topic's name, or the name that a sender from outside gave. */
  readonly sender: string | undefined;
  /** Which attempt at it this is, from 1. */
  readonly attempt: number;
  /** The topic that it came through. */
  readonly topic: TopicMessage | undefined;
  readonly #seq: bigint;

  constructor(wire: WireMessage) {
    this.name = wire.name;
    this.payload = wire.payload;
    this.id = wire.id ?? undefined;
    this.sender = wire.sender ?? undefined;
    this.attempt = wire.attempt;
    this.topic = wire.topic ?? undefined;
    this.#seq = BigInt(wire.seq);
  }

  /** Takes it out of the inbox. */
  acknowledge(): void {
    host.run.settleMessage(this.#seq, null);
  }

  /** Has it come again after a back-off. If `error` is permanent or its attempts are used up, it is a dead letter. */
  reject(error: unknown): void {
    host.run.settleMessage(this.#seq, toFailure(error));
  }
}
