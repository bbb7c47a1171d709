// Tasks: whose code is running, and what it has left to do.

import * as host from "../host.js";
import type { Pollable } from "../wasi.js";

/** What a callback inherits from the code that registered it. */
export interface Context {
  readonly task: Task;
  /** The value of each `AsyncLocalStorage`. */
  readonly stores: ReadonlyMap<object, unknown> | undefined;
}

/** A pollable that a task waits for. Its callback is called after each poll that finds it ready. */
export interface Watch {
  readonly task: Task;
  readonly pollable: Pollable;
  readonly onReady: () => void;
  /** Leaves it out of polls, without changing its place among the task's watches. */
  isPaused: boolean;
  /** Drops the pollable. */
  cancel(): void;
}

export type Outcome = host.Outcome<unknown, unknown>;

/** The overlapping step that the host takes the running code for, or null. */
let entered: bigint | null = null;

/** Tells the host whose code runs, which decides whether it records clocks and requests. */
export function enter(step: bigint | null): void {
  if (step === entered) return;
  host.steps.enter(step);
  entered = step;
}

/**
 * A handler, a step's body or a blocking call, with the jobs, timers and requests that it caused.
 *
 * Each task has its own queue of jobs. So the order of a handler's jobs is the same whether or not a
 * replay skips its steps. Whatever a task has left when it ends is dropped.
 */
export class Task {
  /** Whether the host records its requests and timers, as it does in a run outside any step. */
  readonly isRecorded: boolean;
  /** The overlapping step that it is, or that it is a blocking call of. */
  readonly step: bigint | null;
  /** Set for an overlapping step. No task refers to itself, since the engine frees a cycle only much later. */
  readonly #root: Task | undefined;
  /** Three items for each job: a function, its argument and its context. */
  jobs: unknown[] = [];
  /** Set once its work has settled. The task ends when its jobs have run, too. */
  outcome: Outcome | undefined;
  isOver = false;
  /** In the order in which they were made. */
  watches: Set<Watch> | undefined;
  /** The overlapping steps whose bodies it is executing. */
  children: Set<Task> | undefined;
  /** What to call when it ends. */
  cleanups: Set<() => void> | undefined;
  /** Called once, before the next poll. */
  beforePoll: (() => void) | undefined;
  /** Given its outcome when it ends, unless its root has ended first. */
  onEnd: ((outcome: Outcome) => void) | undefined;
  /** When it times out, by the monotonic clock, and what it then fails with. */
  deadline: { atMs: number; error: Error } | undefined;

  constructor(isRecorded: boolean, step: bigint | null, root?: Task) {
    this.isRecorded = isRecorded;
    this.step = step;
    this.#root = root;
    if (root) {
      root.children ??= new Set();
      root.children.add(this);
    }
  }

  /** The task whose loop runs this one: itself, unless it is an overlapping step. */
  get root(): Task {
    return this.#root ?? this;
  }

  succeed(value: unknown): void {
    this.outcome ??= { tag: "ok", val: value };
  }

  /** The first failure counts, even after a success. */
  fail(reason: unknown): void {
    if (this.outcome?.tag !== "err") this.outcome = { tag: "err", val: reason };
  }

  /** Calls `work` as this task's code. What it throws fails the task. */
  run(work: () => void, stores?: Context["stores"]): void {
    const outer = current;
    enter(this.step);
    current = { task: this, stores };
    try {
      work();
    } catch (thrown) {
      this.fail(thrown);
    }
    current = outer;
  }

  /** Runs its jobs, and those that they lead to. One that throws fails the task. */
  drain(): void {
    const outer = current;
    enter(this.step);
    try {
      while (this.jobs.length > 0) {
        const batch = this.jobs;
        this.jobs = [];
        for (let at = 0; at < batch.length; at += 3) {
          current = batch[at + 2] as Context;
          (batch[at] as (argument: unknown) => void)(batch[at + 1]);
        }
      }
    } catch (thrown) {
      this.jobs = [];
      this.fail(thrown);
    }
    current = outer;
  }

  watch(pollable: Pollable, onReady: () => void): Watch {
    this.watches ??= new Set();
    const { watches } = this;
    const cancel = () => {
      if (watches.delete(watch)) pollable[Symbol.dispose]();
    };
    const watch: Watch = { task: this, pollable, onReady, isPaused: false, cancel };
    watches.add(watch);
    return watch;
  }

  defer(cleanup: () => void): void {
    this.cleanups ??= new Set();
    this.cleanups.add(cleanup);
  }

  /** Drops all that it has left. Pollables go first, since WASI wants children dropped before their parents. */
  end(): void {
    this.isOver = true;
    this.#root?.children?.delete(this);
    if (this.children) for (const child of this.children) child.end();
    if (this.watches) for (const watch of this.watches) watch.cancel();
    if (this.cleanups) for (const cleanup of this.cleanups) cleanup();
    this.jobs = [];
    this.cleanups = undefined;
    this.beforePoll = undefined;
    this.onEnd = undefined;
  }
}

/** The top of the app's modules. Code that runs outside any handler also finds this, once it is over. */
export const loading = new Task(false, null);

/** The context of the running code. */
export let current: Context = { task: loading, stores: undefined };

export function setStores(stores: Context["stores"]): void {
  current = { task: current.task, stores };
}

/** Calls `work` in `context`, whose task the host must have entered already. */
export function within<T>(context: Context, work: () => T): T {
  const outer = current;
  current = context;
  try {
    return work();
  } finally {
    current = outer;
  }
}

/** Queues a job. One of a task that is over is dropped, so that nothing leaks into the next turn. */
export function enqueue<A>(job: (argument: A) => void, argument: A, context: Context): void {
  if (!context.task.isOver) {
    context.task.jobs.push(job, argument, context);
  } else if (context.task === loading && !current.task.isOver) {
    // What a module began to await as it loaded goes on in the task that wakes it.
    current.task.jobs.push(job, argument, { task: current.task, stores: context.stores });
  }
}
