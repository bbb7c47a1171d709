// The component's exports. This is loaded last, after the app's modules.

import { Commit, Context, ToolContext } from "../context.js";
import { type Failure, fromFailure, TorporError } from "../error.js";
import { turn } from "../fields/turn.js";
import type * as host from "../host.js";
import { encode, encodeFaithfully, parse } from "../json.js";
import { liftFact, type Projection } from "../ledger.js";
import { optional, text } from "../lower.js";
import { endLoading } from "../platform/chance.js";
import { loop } from "../platform/settle.js";
import { classes, found, type Given, type Handler, streams, triggers } from "../registry.js";
import { conform, type JsonSchema } from "../schema.js";
import { Frame, Socket } from "../socket.js";
import { Attached, type Ending } from "../stream.js";
import { Acquire } from "../trigger.js";
import { describe } from "./describe.js";
import { toFailure } from "./failure.js";

type Givens = Partial<Record<Given, unknown>>;

const { settle, finishLoading } = loop;

finishLoading();
endLoading();

/** Makes an export of `work`, whose throws become failures. */
function exported<A extends unknown[], R>(work: (...args: A) => R, { stranger = false } = {}) {
  return (...args: A): R => {
    try {
      return work(...args);
    } catch (thrown) {
      throw toFailure(thrown, stranger);
    }
  };
}

function refusal(fault: string): TorporError {
  return new TorporError("invalid_arguments", fault, { permanent: true });
}

/** No input counts as an empty object. */
function inputOf<T>(schema: JsonSchema, json: string): T {
  return conform(schema, parse(json) ?? (schema.type === "object" ? {} : null), refusal);
}

/** Calls a handler, and returns its result, which may be a promise. */
function invoke(owner: object, handler: Handler, json: string, givens: Givens): unknown {
  if (json === "{}" && handler.parameters.length === 0 && !handler.check) {
    return Reflect.apply(Reflect.get(owner, handler.key), owner, []);
  }
  if (!/^\s*(\{|null)/.test(json)) throw refusal("pass the arguments as a JSON object, by name");
  const call = (argument: (name: string) => unknown) => {
    const values = handler.parameters.map((one) => ("given" in one ? givens[one.given] : argument(one.argument)));
    return Reflect.apply(Reflect.get(owner, handler.key), owner, values);
  };
  if (handler.check) {
    return handler.check(parse(json) ?? {}).then((result) => {
      if (!result.fits) throw refusal(result.fault);
      return call(() => result.value);
    });
  }
  const named = new Map(Object.entries(inputOf<object>(handler.input, json)));
  return call((name) => named.get(name));
}

function onEvent(className: string, event: string, json: string, givens: Givens): void {
  const known = classes.find(className);
  const handler = found(known.events[event], `handler of \`${event}\``);
  turn(known, (self) => invoke(self, handler, json, { ...givens, context: new Context() }));
}

function projectionOf(className: string, name: string): Projection<unknown> {
  const { projections } = classes.find(className);
  const match = projections.find((projection) => projection.name === name);
  return found(match, `projection \`${name}\``);
}

function endingOf(json: string): Ending<unknown> {
  const { status, output, error } = parse<{ status: string; output: unknown; error?: Failure }>(json);
  if (status === "cancelled" || status === "detached") return { status, output: output ?? undefined };
  if (status !== "completed" && status !== "failed") return { status: "interrupted" };
  return error ? { status: "failed", error: fromFailure(error) } : { status: "completed", output };
}

export const app = { describe: exported(describe) };

export const actor = {
  call: exported((className: string, method: string, json: string) => {
    const known = classes.find(className);
    const handler = found(known.methods[method], `method \`${method}\``);
    return turn(known, (self) => invoke(self, handler, json, { context: new Context() }));
  }),
  onAlarm: exported((className: string) => onEvent(className, "alarm", "null", {})),
};

export const runner = {
  run: exported((className: string, name: string, json: string) => {
    const { type, runs, newRun } = classes.find(className);
    const handler = found(runs[name], `run \`${name}\``);
    return encode(settle(() => invoke(type, handler, json, { context: newRun?.() }), { isRecorded: true }));
  }),
};

export const tool = {
  call: exported((className: string, name: string, json: string) => {
    const { type, tools, steps } = classes.find(className);
    const handler = found(Object.hasOwn(steps, name) ? steps[name] : tools[name], `tool \`${name}\``);
    return encode(settle(() => invoke(type, handler, json, { context: new ToolContext() })));
  }),
};

export const projection = {
  identify: exported((className: string, name: string, fact: host.Fact) => {
    const reducer = projectionOf(className, name);
    return optional(reducer.identity(liftFact(fact, reducer.reads)), text);
  }),
  reduce: exported((className: string, name: string, state: string | null, fact: host.Fact) => {
    const reducer = projectionOf(className, name);
    const before = state === null ? reducer.initial() : parse(state);
    return encodeFaithfully(reducer.reduce(before, liftFact(fact, reducer.reads)));
  }),
};

export const trigger = {
  acquire: exported((name: string, json: string) => {
    const { handler, input } = triggers.find(name);
    return encode(settle(() => handler.acquire(new Acquire(), inputOf(input, json))));
  }),
  commit: exported((name: string, json: string, output: string) => {
    const { handler, input } = triggers.find(name);
    settle(() => handler.commit(new Commit(), inputOf(input, json), parse(output)));
  }),
  commitCancelled: exported((name: string, json: string) => {
    const { handler, input } = triggers.find(name);
    settle(() => handler.commitCancelled(new Commit(), inputOf(input, json)));
  }),
};

/** Whoever holds a ticket can read these errors. */
const PUBLIC = { stranger: true };

export const streamHandler = {
  serve: exported((name: string, json: string) => {
    const { handler, input } = streams.find(name);
    return encode(settle(() => handler.serve(new Attached(), inputOf(input, json))));
  }, PUBLIC),
  commit: exported((name: string, json: string, ending: string) => {
    const { handler, input } = streams.find(name);
    return encode(settle(() => handler.commit(new Commit(), inputOf(input, json), endingOf(ending))));
  }, PUBLIC),
};

export const socketHandler = {
  onOpen: exported((className: string, id: string, parameters: string) => {
    onEvent(className, "open", parameters, { socket: new Socket(id) });
  }, PUBLIC),
  onMessage: exported((className: string, id: string, frame: host.Frame) => {
    onEvent(className, "message", "null", { socket: new Socket(id), frame: new Frame(frame.val) });
  }, PUBLIC),
  onClose: exported((className: string, id: string, code: number, reason: string) => {
    onEvent(className, "close", "null", { socket: new Socket(id), closed: { code, reason } });
  }),
};
