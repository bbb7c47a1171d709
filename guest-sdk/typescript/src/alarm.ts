// The actor's one alarm.

import * as host from "./host.js";
import { bigMs, ms, type Time } from "./lower.js";

/** Wakes the actor's `@alarm` method at a set time, across restarts. A handler that throws is retried. */
export class Alarm {
  /** When it is due, in milliseconds since the epoch. Inside its handler it is unset, until that sets it again. */
  get(): number | undefined {
    const at = host.alarm.get();
    return at === null ? undefined : Number(at);
  }

  /** Sets or moves it. A time in the past means at once. */
  set(at: Time): void {
    host.alarm.set(bigMs(at));
  }

  /** Sets or moves it to `delayMs` from now. */
  setAfter(delayMs: number): void {
    this.set(Date.now() + ms(delayMs));
  }

  /** Unsets it. */
  delete(): void {
    host.alarm.delete();
  }
}
