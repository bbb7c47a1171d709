// Uses the client that `torpor types` writes for a guest.

import { Client, ShelfActor, TorporError, WorkerActor } from "./client.mjs";

declare const process: { argv: [string, string, string] };

const [client, name] = [new Client(), process.argv[2]];
const [shelf, worker] = [new ShelfActor(client, name), new WorkerActor(client, name)];

export async function misuse() {
  // @ts-expect-error
  shelf.add({ amount: "2" });
  // @ts-expect-error
  shelf.add();
  // @ts-expect-error
  shelf.echoItem({ item: { label: "a", size: "huge", weights: [], note: null } });
  // @ts-expect-error
  (await (await worker.startDouble({ number: 1 })).result()).toUpperCase();
}

function check<T>(actual: T, expected: T) {
  if (actual !== expected) throw new Error(`${actual} is not ${expected}`);
}

check<number>(await shelf.add({ amount: 2 }, { idempotencyKey: "once" }), 2);
check<number>(await shelf.add({ amount: 2 }, { idempotencyKey: "once" }), 2);
check<number>(await shelf.get(), 2);
const item = await shelf.echoItem({ item: { label: "a", size: "small", weights: [1.5], note: null } });
check(item.label.toUpperCase(), "A");
await shelf.sendAdd({ amount: 1 });
check<number>(await (await worker.startDouble({ number: 21 })).result(), 42);
await shelf.writeThenRefuse().catch((error) => console.log(error instanceof TorporError && error.code));
