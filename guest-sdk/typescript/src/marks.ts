// The decorators that give a class and its functions their roles. The build reads and replaces them.

import type { Context, ToolContext } from "./context.js";
import type { Migration } from "./fields/fields.js";
import type { FactKind, Projection } from "./ledger.js";
import type { ActorClass } from "./registry.js";
import type { Run } from "./run/run.js";
import type { OutputOf, StandardSchema } from "./standard/types.js";

/** What `@actor(...)` can say. */
export interface ActorOptions {
  /** The class's name on the wire; by default its own, in kebab-case. */
  name?: string;
  /** The kinds of facts whose payloads the host is to check. */
  facts?: readonly FactKind<unknown>[];
  /** The projections of its ledger. */
  projections?: readonly Projection<unknown>[];
  /** The functions that rename, convert or drop stored fields. Each runs once for each stored actor. Only ever add to the end. */
  migrations?: readonly Migration[];
}

type ClassMark = (target: ActorClass, context: ClassDecoratorContext) => void;
type Mark = (target: unknown, context: ClassMethodDecoratorContext) => void;
type WithOptions<M, Options> = M & ((options?: Options) => M);

/** A handler whose one argument is an `A`. */
type Taking<A> =
  | ((args: A) => unknown)
  | ((context: Context, args: A) => unknown)
  | ((context: Run, args: A) => unknown)
  | ((context: ToolContext, args: A) => unknown);

/** A mark whose `input` declares the handler's arguments with a Standard Schema, such as one of zod. */
type WithInput<Options> = <S extends StandardSchema>(
  options: Options & { input: S },
) => (target: Taking<OutputOf<S>>, context: ClassMethodDecoratorContext) => void;

type HandlerMark<Options> = WithOptions<Mark, Options> & WithInput<Options>;

function unbuilt(): never {
  throw new Error("the build did not see this decorator; use it directly, in the app's own TypeScript");
}

/** Makes a class an actor. Its fields are durable, and its public methods can be called. */
export const actor: WithOptions<ClassMark, ActorOptions> = unbuilt;

/** Declares a method's arguments with a Standard Schema. Any other public method needs no decorator. */
export const method: WithInput<unknown> = unbuilt;

/** Marks the method that handles the actor's alarm. Callers cannot reach it. */
export const alarm: Mark = unbuilt;

/**
 * Marks a static method as the body of a run. With `inbox`, a message starts it and it drains the inbox.
 *
 * Other SDKs call it `run`. Here linters would take that for the method's own parameter.
 */
export const runner: HandlerMark<{ inbox?: boolean }> = unbuilt;

/**
 * Offers a method to the class's models. A static one has an instance of its own, and can take a `ToolContext`.
 *
 * One that is `repeatable` is called again if a crash cuts it off; `readOnly` says that it changes nothing.
 * With `confirm`, the run's end user must confirm each call.
 */
export const tool: HandlerMark<{ repeatable?: boolean; readOnly?: boolean; confirm?: boolean }> = unbuilt;

/**
 * Marks a static method as a step of flows. It is called as a static tool is.
 *
 * If a crash cuts it off it runs again, unless it is to run `atMostOnce`.
 */
export const step: HandlerMark<{ atMostOnce?: boolean }> = unbuilt;

/** Marks the method that admits a `Socket`, or throws to refuse it. Its other parameters come from the URL's query. */
export const onOpen: Mark = unbuilt;

/** Marks the method that gets a `Socket` and each `Frame` from it. */
export const onMessage: Mark = unbuilt;

/** Marks the method that gets a `Socket` and how it `Closed`. */
export const onClose: Mark = unbuilt;
