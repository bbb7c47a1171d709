// Uses the client that `torpor types` writes for a guest.

import { Client, CustomerV1Actor, CustomerV2Actor, ShelfActor, TorporError, WorkerActor } from "./client.mjs";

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
const wide = 2n ** 64n + 7n;
const customer = new CustomerV2Actor(client, name);
// Python declares no width for an `int`, so its type here is `number`.
check<unknown>(await customer.call("set-card", { card: wide }), wide);
check(await customer.setCard({ card: 7 }), 7);
const rich = new CustomerV1Actor(client, name);
await rich.deposit({ amount: Number.MAX_SAFE_INTEGER - 1 });
check(await rich.deposit({ amount: 1 }), Number.MAX_SAFE_INTEGER);
// A guest in TypeScript cannot hold the sum either.
const refusal = await rich.deposit({ amount: 2 }).catch((error) => error.code);
check(["inexact_number", "invalid_fields"].includes(refusal), true);
await shelf.sendAdd({ amount: 1 });
check<number>(await (await worker.startDouble({ number: 21 })).result(), 42);
for await (const event of (await worker.startDouble({ number: 1 })).feed()) {
  check(event.type === "end" && event.status, "completed");
}
await shelf.writeThenRefuse().catch((error) => console.log(error instanceof TorporError && error.code));
