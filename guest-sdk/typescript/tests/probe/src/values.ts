// Values of many kinds, in fields, storage and steps' results.

import { actor, type Context, type Integer, type Run, runner } from "torpor-sdk";

class Bare {
  count = 1;
}

class Clever {
  twice() {}
}

class Items extends Array {}

/** A seeded generator of whole numbers below a bound. */
function dice(seed: number): (bound: number) => number {
  let state = seed + 1;
  return (bound) => {
    state = (Math.imul(state, 1103515245) + 12345) >>> 0;
    return (state >>> 8) % bound;
  };
}

/** With an odd seed, some parts are near misses of JSON. */
function sample(seed: number): unknown {
  const roll = dice(seed);
  const pick = (makers: (() => unknown)[]) => makers[roll(makers.length)]?.();
  const part = (depth: number): unknown => {
    const inner = () => part(depth - 1);
    const fitting = [
      () => null,
      () => roll(2) === 0,
      () => roll(1e6) / 7,
      () => 2 ** (53 + roll(30)),
      () => -(2n ** BigInt(53 + roll(80))) - 7n,
      () => String.fromCharCode(roll(0xd800), 34, 92) + "1".repeat(roll(20)),
    ];
    const nested = [() => [inner(), inner()], () => ({ a: inner(), 7: inner() })];
    const misses = [
      () => undefined,
      () => -0,
      () => Number.NaN,
      () => 5n,
      () => new Date(0),
      () => new Map(),
      () => new Uint8Array(1),
      () => new Bare(),
      () => new Clever(),
      () => Items.of(1),
      () => new Array(2),
      () => Object.create(null),
      () => Object.freeze({ a: 1 }),
      () => ({ toJSON: () => 1 }),
      () => ({ [Symbol.iterator]: 1 }),
      () => Array(2).fill([]),
    ];
    if (depth > 0 && roll(3) > 0) return pick(nested);
    return pick(seed % 2 === 1 && roll(2) === 0 ? misses : fitting);
  };
  return part(2);
}

/** All that code could tell of a value: types, contents, and which parts are shared. */
function behaviour(value: unknown, seen: unknown[] = []): string {
  if (typeof value !== "object" || value === null) return `${typeof value} ${Object.is(value, -0) ? "-0" : value}`;
  if (seen.includes(value)) return `shared ${seen.indexOf(value)}`;
  seen.push(value);
  const parts = Reflect.ownKeys(value).map((key) => `${String(key)}: ${behaviour(Reflect.get(value, key), seen)}`);
  return `${value.constructor?.name} ${Object.isFrozen(value)} {${parts}}`;
}

@actor
export class Sampler {
  value: unknown = null;
  other: unknown = null;
  id = 0n;
  reply: { id: Integer } = { id: 0 };

  /** Returns how the value behaved before it was saved. */
  fill(seed: Integer): string {
    this.value = sample(seed);
    return behaviour(this.value);
  }

  share(): void {
    this.other = this.value;
  }

  show(): string {
    return behaviour([this.value, this.other, this.id, this.reply]);
  }

  showValue(): string {
    return behaviour(this.value);
  }

  /** A turn that fails ends the instance. */
  fail(): void {
    throw new Error("as told");
  }

  set(value: unknown): void {
    this.value = value;
  }

  swapForMap(): void {
    this.value = new Map();
  }

  setReply(reply: { id: Integer }): void {
    this.reply = reply;
  }

  kinds(loose: unknown, id: bigint, ratio: number, count: Integer = 0): string[] {
    this.id = id;
    return [loose, id, ratio, count].map((value) => behaviour(value));
  }

  keep(ctx: Context, what: "bigint" | "instance"): void {
    ctx.storage.put("k", { inner: what === "bigint" ? 5n : new Clever() });
  }

  /** How a step's result behaved in its body, and then in the run. */
  @runner
  static throughStep(run: Run, seed: Integer): string[] {
    return [behaviour(sample(seed)), behaviour(run.step("sample", () => sample(seed)))];
  }
}
