// What several classes use.

import { type Integer, TorporError } from "torpor-sdk";

/** What the language's usual sources of chance and time give. */
export interface Draw {
  /** From 0 to 1, in decimal. As text it passes through JSON unchanged. */
  random: string;
  uuid: string;
  now_ms: Integer;
}

export function draw(): Draw {
  return { random: String(Math.random()), uuid: crypto.randomUUID(), now_ms: Date.now() };
}

/** Fails in the way of a bug. */
export function explode(): void {
  throw new RangeError("the fuse was lit");
}

/** The result of `work`, or the code of its error. */
export function orCode<T>(work: () => T): T | string {
  try {
    return work();
  } catch (error) {
    if (error instanceof TorporError) return error.code;
    throw error;
  }
}
