// The component's classes, triggers and streams.

import { Raised } from "./error.js";
import type { Migration } from "./fields/fields.js";
import type { FactKind, Projection } from "./ledger.js";
import type { Run } from "./run/run.js";
import type { JsonSchema, LibrarySchema } from "./schema.js";
import type { StreamHandler } from "./stream.js";
import type { TriggerHandler } from "./trigger.js";

/** What an event gives a handler that takes it, by its type. */
export type Given = "context" | "socket" | "frame" | "closed";

/** A function of a class, as the build describes it. */
export interface Handler {
  /** Its name in the class. */
  key: string;
  description: string;
  parameters: ({ argument: string } | { given: Given })[];
  input: JsonSchema;
  output: JsonSchema;
  /** Set if its decorator has an `input`. Its one argument is then the object of all that the caller passed. */
  declaredAt?: string;
  /** The check of that `input`. */
  check?: LibrarySchema["check"];
  repeatable?: boolean;
  readOnly?: boolean;
  confirm?: boolean;
  atMostOnce?: boolean;
}

type Handlers = Record<string, Handler>;

/** A class, as the build describes it. Handlers are by their names on the wire. */
export interface Shape {
  name: string;
  fields: JsonSchema;
  methods: Handlers;
  runs: Handlers;
  /** A method that is a tool is here too. */
  tools: Handlers;
  steps: Handlers;
  /** Named `alarm`, `open`, `message` and `close`. */
  events: Handlers;
  inbox: string | null;
}

/** A class that is marked `@actor`. */
export type ActorClass<A extends object = object> = new () => A;

export interface Class extends Shape {
  type: ActorClass;
  facts: readonly FactKind<unknown>[];
  projections: readonly Projection<unknown>[];
  migrations: readonly Migration[];
  /** Only a class with runs has this, so that an app without any leaves out their code. */
  newRun?: () => Run;
}

/** Things of one sort, by name. */
class Section<T> extends Map<string, T> {
  readonly #sort: string;

  constructor(sort: string) {
    super();
    this.#sort = sort;
  }

  add(name: string, item: T): void {
    if (!/^[a-z0-9]+(-[a-z0-9]+)*$/.test(name)) {
      throw new Error(`the ${this.#sort} \`${name}\` needs a name in kebab-case, as in "rate-limiter"`);
    }
    if (this.has(name)) throw new Error(`there is a ${this.#sort} \`${name}\` already; rename one`);
    this.set(name, item);
  }

  find(name: string): T {
    return found(this.get(name), `${this.#sort} \`${name}\``);
  }
}

type Entry<H> = { input: JsonSchema; description: string; handler: H };

export const classes = new Section<Class>("class");
export const triggers = new Section<Entry<TriggerHandler<unknown, unknown>>>("trigger");
export const streams = new Section<Entry<StreamHandler<unknown, unknown>>>("stream");

/** What completes each handler that has a `declaredAt`, by that. */
export const declaredInputs = new Map<string, (handler: Handler) => void>();

export function found<T>(item: T | undefined, what: string): T {
  if (item === undefined) throw new Raised("not_found", `this component has no ${what}`);
  return item;
}

export function classOf(type: ActorClass): Class {
  for (const known of classes.values()) if (known.type === type) return known;
  throw new TypeError(`\`${type?.name}\` is not an actor; mark the class with @actor`);
}

/** Fails the build of an app that has nothing to serve. One with an HTTP handler does not call this. */
export function requireClass(): void {
  if (classes.size + triggers.size + streams.size > 0) return;
  const remedy = "mark one with @actor, and import its file in src/index.ts; or `export default { fetch }` there";
  throw new Error(`the app has no class; ${remedy}`);
}
