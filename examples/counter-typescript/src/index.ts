// A durable counter.

import { actor, alarm, type Context, type Integer } from "torpor-sdk";

@actor
export class Counter {
  count: Integer = 0;
  /** When each postponed increment is due. An actor has one alarm, which is set for the earliest. */
  postponed: number[] = [];

  /** Adds one, and returns the count. */
  increment(): Integer {
    return ++this.count;
  }

  /** Returns the count. */
  get(): Integer {
    return this.count;
  }

  /** Adds one after `ms` milliseconds, even if the server restarts meanwhile. */
  incrementLater(ctx: Context, ms: Integer): void {
    this.postponed.push(Date.now() + ms);
    this.setAlarm(ctx);
  }

  @alarm
  catchUp(ctx: Context): void {
    const [before, now] = [this.postponed.length, Date.now()];
    this.postponed = this.postponed.filter((due) => due > now);
    this.count += before - this.postponed.length;
    this.setAlarm(ctx);
  }

  private setAlarm(ctx: Context): void {
    if (this.postponed.length > 0) ctx.alarm.set(Math.min(...this.postponed));
  }
}
