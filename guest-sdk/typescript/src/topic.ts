// Topics.

import * as host from "./host.js";
import { encode } from "./json.js";
import { text } from "./lower.js";

/** Where a message stands in its topic. */
export interface TopicMessage {
  /** The topic's name. */
  name: string;
  /** The message's number, from 1. */
  seq: number;
}

/** A topic of this app. What a turn does with it takes effect when the turn commits. */
export class Topic {
  readonly #name: string;

  constructor(name: string) {
    this.#name = name;
  }

  /** Has each later message put in this actor's inbox, as a call of `method`, which is in kebab-case. */
  follow(method: string): void {
    host.topics.follow(this.#name, text(method));
  }

  /** Stops following. */
  unfollow(): void {
    host.topics.unfollow(this.#name);
  }

  /** Sends `payload` to each follower, once and in order. It is the arguments of the follower's method, by name. */
  emit(payload: unknown): void {
    host.topics.emit(this.#name, encode(payload));
  }
}
