// The actor's keys and values.

import { hopeless } from "./error.js";
import * as host from "./host.js";
import { decode, encodeFaithfully } from "./json.js";
import { bytes, optional, refuseUnknown, text, u32 } from "./lower.js";
import { fromUtf8, toUtf8 } from "./platform/text.js";
import type { SqlStorage } from "./sql/sql.js";

/** Which keys to list. Each member that is given narrows the range. */
export interface Range {
  /** Only keys that start with this. */
  prefix?: string;
  /** Only this key and those after it. */
  start?: string;
  /** Only keys after this one. */
  startAfter?: string;
  /** Only keys before this one. */
  end?: string;
  /** The same range, from its last key. Get the next page with `end`. */
  reverse?: boolean;
  /** At most this many entries. */
  limit?: number;
}

function parse<T>(key: string, value: Uint8Array): T {
  return decode(fromUtf8(value), `the value of "${key}"`);
}

/** Of the innermost open transaction: what the keys that it wrote held before. */
export const transactions: { innermost?: Map<string, Uint8Array | null> | undefined } = {};

/** The key, on its way to being written. */
function written(key: string): string {
  const lowered = text(key);
  const saved = transactions.innermost;
  if (saved && !saved.has(lowered)) saved.set(lowered, host.storage.get([lowered])[0] ?? null);
  return lowered;
}

/**
 * An ordered store of the actor's own. Its writes are part of the turn.
 *
 * Values are JSON, except through the `Bytes` methods. What is read is not checked against `T`.
 */
export class Storage {
  // These two come from `sql/install.ts`.

  /** The actor's SQLite database. */
  declare readonly sql: SqlStorage;

  /**
   * Runs `body`, which cannot be `async`. If it throws, its changes to SQL and to keys are undone, and the turn can
   * go on. Its other changes, such as those to fields, stay. Transactions can be nested.
   */
  declare readonly transactionSync: <T>(body: () => T) => T;

  /** The value of a key. */
  get<T = unknown>(key: string): T | undefined {
    return this.getMany<T>([key])[0];
  }

  /** The value of each key, in the order given. */
  getMany<T = unknown>(keys: readonly string[]): (T | undefined)[] {
    const values = host.storage.get(keys.map(text));
    return keys.map((key, index) => (values[index] ? parse<T>(key, values[index]) : undefined));
  }

  /** The value of a key, as it is stored. */
  getBytes(key: string): Uint8Array | undefined {
    return host.storage.get([text(key)])[0] ?? undefined;
  }

  /** Sets a key. */
  put(key: string, value: unknown): void {
    this.putBytes(key, toUtf8(encodeFaithfully(value)));
  }

  /** Sets each key of an object, or of pairs such as a `Map` has; on an error, none. */
  putMany(entries: Record<string, unknown> | Iterable<readonly [string, unknown]>): void {
    const pairs = Symbol.iterator in entries ? [...entries] : Object.entries(entries);
    host.storage.put(pairs.map(([key, value]) => ({ key: written(key), value: toUtf8(encodeFaithfully(value)) })));
  }

  /** Sets a key to bytes of any kind. */
  putBytes(key: string, value: Uint8Array): void {
    host.storage.put([{ key: written(key), value: bytes(value) }]);
  }

  /** Removes a key, and says whether it was there. */
  delete(key: string): boolean {
    return this.deleteMany([key]) > 0;
  }

  /** Removes each key, and returns how many were there. */
  deleteMany(keys: readonly string[]): number {
    return host.storage.delete(keys.map(written));
  }

  /** Removes every key, however many. The fields, the alarm and the SQL database stay. */
  deleteAll(): void {
    if (transactions.innermost) throw hopeless("sql_error", "a transaction cannot undo `deleteAll`; call it outside");
    host.storage.deleteAll();
  }

  /** The keys and values of a range, in the order of the keys' UTF-8 bytes. */
  list<T = unknown>(range: Range = {}): [string, T][] {
    return this.listBytes(range).map(([key, value]) => [key, parse<T>(key, value)]);
  }

  /** As `list`, with the values as they are stored. */
  listBytes(range: Range = {}): [string, Uint8Array][] {
    refuseUnknown(range, ["prefix", "start", "startAfter", "end", "reverse", "limit"]);
    const entries = host.storage.entries({
      prefix: optional(range.prefix, text),
      start: optional(range.start, text),
      startAfter: optional(range.startAfter, text),
      end: optional(range.end, text),
      reverse: Boolean(range.reverse),
      limit: optional(range.limit, u32),
    });
    return entries.map(({ key, value }) => [key, value]);
  }
}
