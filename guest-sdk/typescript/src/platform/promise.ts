// Promises whose jobs run before a handler returns.
//
// The engine runs its own jobs only for asynchronous exports, which Torpor has none of. So the build
// compiles `async` to generators over the global `Promise`, and this takes its place.

type Job = () => void;
type Settler = (value: unknown) => void;
type Reaction = ((value: unknown) => unknown) | null | undefined;

/** The work of one call of `settle`. */
class Loop {
  jobs: Job[] = [];
  readonly unhandled = new Map<object, unknown>();

  drain(): void {
    while (this.jobs.length > 0) for (const job of this.jobs.splice(0)) job();
    for (const reason of this.unhandled.values()) throw reason;
  }
}

let loop = new Loop();

export function queueMicrotask(job: Job): void {
  loop.jobs.push(job);
}

/** Runs the jobs that the app's modules queued while they were loaded. */
export function drain(): void {
  loop.drain();
}

function thenOf(value: unknown): ((resolve: Settler, reject: Settler) => void) | undefined {
  const isObject = (typeof value === "object" && value !== null) || typeof value === "function";
  const then = isObject ? (value as { then?: unknown }).then : undefined;
  return typeof then === "function" ? then.bind(value) : undefined;
}

export class GuestPromise {
  #state: "pending" | "fulfilled" | "rejected" = "pending";
  #value: unknown;
  #waiting: Job[] = [];
  #rejectedIn: Loop | undefined;

  constructor(executor: (resolve: Settler, reject: Settler) => void) {
    this.#follow(executor);
  }

  get [Symbol.toStringTag](): string {
    return "Promise";
  }

  #follow(executor: (resolve: Settler, reject: Settler) => void): void {
    let decided = false;
    const once = (decide: Settler) => (value: unknown) => {
      if (decided) return;
      decided = true;
      decide(value);
    };
    const reject = once((reason) => this.#become("rejected", reason));
    try {
      executor(
        once((value) => this.#resolve(value)),
        reject,
      );
    } catch (thrown) {
      reject(thrown);
    }
  }

  #resolve(value: unknown): void {
    try {
      if (value === this) throw new TypeError("a promise cannot be resolved with itself");
      const then = thenOf(value);
      if (then) queueMicrotask(() => this.#follow(then));
      else this.#become("fulfilled", value);
    } catch (thrown) {
      this.#become("rejected", thrown);
    }
  }

  #become(state: "fulfilled" | "rejected", value: unknown): void {
    this.#state = state;
    this.#value = value;
    if (state === "rejected" && this.#waiting.length === 0) {
      this.#rejectedIn = loop;
      loop.unhandled.set(this, value);
    }
    for (const job of this.#waiting.splice(0)) queueMicrotask(job);
  }

  // biome-ignore lint/suspicious/noThenProperty: it is a promise.
  then(onFulfilled?: Reaction, onRejected?: Reaction): GuestPromise {
    return new GuestPromise((resolve, reject) => {
      const job = () => {
        const fulfilled = this.#state === "fulfilled";
        const reaction = fulfilled ? onFulfilled : onRejected;
        try {
          if (typeof reaction === "function") resolve(reaction(this.#value));
          else (fulfilled ? resolve : reject)(this.#value);
        } catch (thrown) {
          reject(thrown);
        }
      };
      this.#rejectedIn?.unhandled.delete(this);
      if (this.#state === "pending") this.#waiting.push(job);
      else queueMicrotask(job);
    });
  }
}

// The standard defines all the rest in terms of the constructor and `then`, so the engine's own serve.
for (const [ours, engines] of [
  [GuestPromise, Promise],
  [GuestPromise.prototype, Promise.prototype],
] as const) {
  for (const key of Reflect.ownKeys(engines).filter((key) => !Object.hasOwn(ours, key))) {
    Object.defineProperty(ours, key, Object.getOwnPropertyDescriptor(engines, key) ?? {});
  }
}

// The engine's makes a new promise of any but its own kind, which would change the order of jobs.
Object.defineProperty(GuestPromise, "resolve", {
  value: (value: unknown) => (value instanceof GuestPromise ? value : new GuestPromise((resolve) => resolve(value))),
});

/**
 * Calls `work`, runs all the jobs that it leads to, and returns its awaited result.
 *
 * Jobs from before stay queued, so that none runs within a step that a replay skips.
 * A rejection that nothing handles is thrown.
 */
export function settle<T>(work: () => T): Awaited<T> {
  const outer = loop;
  loop = new Loop();
  try {
    const result = work();
    let awaited: [unknown] | undefined = [result];
    if (thenOf(result)) {
      awaited = undefined;
      new GuestPromise((resolve) => resolve(result)).then((value) => {
        awaited = [value];
      });
    }
    loop.drain();
    if (awaited) return awaited[0] as Awaited<T>;
    throw new Error("this awaits a promise that nothing here resolves; await one from outside a step before the step");
  } finally {
    loop = outer;
  }
}
