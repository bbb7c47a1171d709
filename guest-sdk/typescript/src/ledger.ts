// The actor's append-only facts, and the projections that are folded from them.

import * as host from "./host.js";
import { encode, parse } from "./json.js";
import { optional, refuseUnknown, text, u32 } from "./lower.js";
import { checked, type Derived, type JsonSchema, required } from "./schema.js";

/** Something that happened. */
export interface Fact<T = unknown> {
  /** Its place in the ledger, from 1. */
  seq: number;
  /** Its kind, such as `order.placed`. */
  kind: string;
  /** Its details. */
  payload: T;
  /** When it was appended, in milliseconds since the epoch. */
  at: number;
}

/** A kind of fact, whose payload is a `T`. */
export interface FactKind<T> {
  /** Its name. A change of meaning calls for a new one. */
  readonly kind: string;
  /** The JSON Schema of its payload. */
  readonly schema: JsonSchema;
  /** Whether a fact is of this kind. */
  is(fact: Fact): fact is Fact<T>;
}

/**
 * Declares a kind of fact: `const Placed = fact<{ item: string }>("order.placed")`.
 * @derived
 */
export function fact<T>(kind: string, derived?: Derived): FactKind<T> {
  const is = (fact: Fact): fact is Fact<T> => fact.kind === kind;
  return { kind, schema: required(derived).schema, is };
}

/** How facts with the payload `P` are folded into rows of state `S`. Its functions can reach nothing. */
export interface Reducer<S, P = unknown> {
  /** Raise it when the functions change. Each actor's rows must then be rebuilt. */
  version: number;
  /** The kinds of facts that it reads. */
  reads: readonly (FactKind<P> | string)[];
  /** A row's state before its first fact. */
  initial(): S;
  /** The row that a fact bears on; `undefined` to skip the fact. */
  identity(fact: Fact<P>): string | undefined;
  /** The row's state after the fact. */
  reduce(state: S, fact: Fact<P>): S;
}

/** State that is folded from facts, a row of type `S` for each identity. */
export interface Projection<S> extends Reducer<S> {
  /** Its name. */
  readonly name: string;
}

type PayloadOf<Kind> = Kind extends FactKind<infer T> ? T : unknown;

/** Declares a projection, with a name in kebab-case. List it in `@actor({ projections })`. */
export function projection<S, Kind extends FactKind<unknown> | string>(
  name: string,
  reducer: Omit<Reducer<S, NoInfer<PayloadOf<Kind>>>, "reads"> & { reads: readonly Kind[] },
): Projection<S> {
  return { ...(reducer as Reducer<S>), name };
}

/** Which facts to read. */
export interface FactQuery<T> {
  /** Only those of this kind. */
  kind?: FactKind<T> | string;
  /** Only this number and later ones. */
  from?: number;
  /** Only those before this number. */
  before?: number;
  /** The newest first. */
  reverse?: boolean;
  /** At most this many. */
  limit?: number;
}

export function kindName(kind: FactKind<unknown> | string): string {
  return text(typeof kind === "string" ? kind : kind.kind);
}

/** Checks the payload, if one of `kinds` gives its type. */
export function liftFact<T>(fact: host.Fact, kinds: Reducer<unknown>["reads"]): Fact<T> {
  const declared = kinds.find((kind) => kindName(kind) === fact.kind);
  const schema = typeof declared === "object" ? declared.schema : {};
  const payload = checked<T>(schema, parse(fact.payload), `fact ${fact.seq}`);
  return { seq: Number(fact.seq), kind: fact.kind, payload, at: Number(fact.atMs) };
}

/** The actor's history. Appends are part of the turn, and reads show them at once. */
export class Ledger {
  /** Appends a fact, and returns its number. */
  append<T>(kind: FactKind<T> | string, payload: NoInfer<T>): number {
    return Number(host.ledger.append(kindName(kind), encode(payload)));
  }

  /** Reads facts. */
  read<T = unknown>(which: FactQuery<T> = {}): Fact<T>[] {
    refuseUnknown(which, ["kind", "from", "before", "reverse", "limit"]);
    const { kind, from, before, reverse = false, limit } = which;
    const query = encode({ kind: optional(kind, kindName), from, before, reverse, limit });
    return host.ledger.read(query).map((fact) => liftFact(fact, kind ? [kind] : []));
  }

  /** The payload of the last fact of a kind. */
  last<T = unknown>(kind: FactKind<T> | string): T | undefined {
    return this.read({ kind, reverse: true, limit: 1 })[0]?.payload;
  }

  /** One row of a projection. It throws `needs_rebuild` unless that is ready. */
  row<S>(projection: Projection<S>, identity: string): S | undefined {
    const state = host.ledger.getRow(text(projection.name), text(identity));
    return state === null ? undefined : parse(state);
  }

  /** Identities and their rows, in the order of the identities: up to `limit`, by default 100, after `after`. */
  rows<S>(projection: Projection<S>, page: { after?: string; limit?: number } = {}): [string, S][] {
    refuseUnknown(page, ["after", "limit"]);
    const [after, limit] = [optional(page.after, text), u32(page.limit ?? 100)];
    const rows = host.ledger.listRows(text(projection.name), after, limit);
    return rows.map(({ identity, state }) => [identity, parse(state)]);
  }
}
