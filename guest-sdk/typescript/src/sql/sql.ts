// The actor's SQLite database.

import { text } from "../lower.js";
import { SqlCursor, type SqlRow } from "./cursor.js";
import { sql } from "./host.js";
import { lower, type SqlBinding } from "./values.js";

function isPlainObject(value: unknown): value is Record<string, unknown> {
  return value != null && Object.getPrototypeOf(value) === Object.prototype;
}

/**
 * The actor's own SQLite database. Its writes are part of the turn.
 *
 * A statement that fails throws a `TorporError`, with the code `sql_constraint` if it broke a constraint, and
 * otherwise `sql_error`. What is read is not checked against `T`.
 */
export class SqlStorage {
  /** Runs one or more statements, and gives the result of the last. Only that one can have parameters. */
  exec<T = SqlRow>(query: string, ...bindings: SqlBinding[]): SqlCursor<T>;
  /** The same, for parameters such as `:id`. */
  exec<T = SqlRow>(query: string, named: Record<string, SqlBinding>): SqlCursor<T>;
  exec(query: string, ...bindings: unknown[]): SqlCursor {
    const named = bindings.length === 1 && isPlainObject(bindings[0]) ? bindings[0] : undefined;
    const values = named ? Object.values(named) : bindings;
    const names = named ? Object.keys(named).map((name) => text(name).replace(/^[:@$]/, "")) : [];
    return new SqlCursor(sql.exec(text(query), values.map(lower), names));
  }

  /** The size of the database in bytes. */
  get databaseSize(): number {
    return Number(sql.size());
  }
}
