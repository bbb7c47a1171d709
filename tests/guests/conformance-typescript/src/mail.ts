// Calls, messages, topics and inbox runs.

import { actor, type Context, type Integer, type Run, runner, TorporError } from "torpor-sdk";
import { orCode } from "./common.js";
import { type Item, Shelf } from "./shelf.js";
import { Worker } from "./worker.js";

@actor
export class Relay {
  notes: unknown[] = [];

  addTo(ctx: Context, shelf: string, amount: Integer): Integer {
    return ctx.actor(Shelf, shelf).add(amount);
  }

  relabel(ctx: Context, shelf: string, item: Item): Item {
    return ctx.actor(Shelf, shelf).echoItem(item, "relayed");
  }

  /** Calls a shelf's method by its name, and passes on any error. */
  forward(ctx: Context, shelf: string, method: string, payload: unknown): unknown {
    return ctx.remote("shelf", shelf).call(method, payload);
  }

  /** Catches the error of `write-then-refuse`, and returns its code. */
  refusal(ctx: Context, shelf: string) {
    return orCode(() => ctx.actor(Shelf, shelf).writeThenRefuse());
  }

  tell(ctx: Context, to: string, text: string, id: string, delay_ms: Integer): void {
    ctx.send(Relay, to, { id, delayMs: delay_ms }).hear(text);
  }

  hear(ctx: Context, text: string): void {
    const topic = ctx.topicMessage ? `${ctx.topicMessage.name}#${ctx.topicMessage.seq}` : null;
    this.notes.push({ text, sender: ctx.sender ?? null, id: ctx.messageId ?? null, topic });
  }

  heard(): unknown[] {
    return this.notes;
  }

  follow(ctx: Context, topic: string): void {
    ctx.topic(topic).follow("hear");
  }

  unfollow(ctx: Context, topic: string): void {
    ctx.topic(topic).unfollow();
  }

  emit(ctx: Context, topic: string, text: string): void {
    ctx.topic(topic).emit({ text });
  }

  /** Starts the run `await-signal` of a worker, and returns its id. */
  launch(ctx: Context, worker: string): string {
    return ctx.spawn(Worker, worker).awaitSignal().id;
  }

  /** Sends a run the signal `go`. */
  nudge(ctx: Context, id: string, text: string): void {
    ctx.run(id).signal("go", text);
  }
}

@actor
export class Clerk {
  files: string[] = [];

  /** Files each message as `NAME:PAYLOAD`, but rejects for good one named `junk`. */
  @runner({ inbox: true })
  static drain(run: Run): void {
    for (;;) {
      const batch = run.receive(10, { timeoutMs: 200 });
      if (batch.length === 0) return;
      for (const message of batch) {
        if (message.name === "junk") {
          message.reject(new TorporError("unwanted", "no junk", { permanent: true }));
        } else {
          run.own(Clerk).file(`${message.name}:${message.payload}`);
          message.acknowledge();
        }
      }
    }
  }

  file(text: string): void {
    this.files.push(text);
  }

  filed(): string[] {
    return this.files;
  }
}
