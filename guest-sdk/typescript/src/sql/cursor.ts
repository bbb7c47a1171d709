// The result of a query.

import { Raised } from "../error.js";
import { type Batch, type Outcome, sql } from "./host.js";
import { lift, type SqlValue } from "./values.js";

/** A row, by the names of its columns. */
export type SqlRow = Record<string, SqlValue>;

/** The rows of a result, which are fetched in batches as they are read. It lasts for its turn. */
export class SqlCursor<T = SqlRow> {
  /** The names of the columns. */
  readonly columnNames: string[];
  /** How many rows the statement inserted, updated or deleted, not counting triggers. */
  readonly rowsWritten: number;
  /** The id of the row that was last inserted in this turn, or 0. */
  readonly lastRowId: number | bigint;
  #batch: Batch;
  /** Where the next row starts in the batch. */
  #position = 0;

  constructor({ columns, rows, changes, lastRowId }: Outcome) {
    this.columnNames = columns;
    this.rowsWritten = Number(changes);
    this.lastRowId = lift({ tag: "integer", val: lastRowId }) as number | bigint;
    this.#batch = rows;
  }

  /** The next row. */
  next(): IteratorResult<T, undefined> {
    const values = this.#nextValues();
    if (!values) return { done: true, value: undefined };
    const row = Object.fromEntries(this.columnNames.map((name, index) => [name, values[index]]));
    return { done: false, value: row as T };
  }

  /** The rows that are left. */
  toArray(): T[] {
    return Array.from(this);
  }

  /** The only row. It throws if there is none, or more than one. */
  one(): T {
    const first = this.next();
    if (first.done) throw new Raised("sql_error", "expected exactly one row, but got none");
    if (!this.#nextValues()) return first.value;
    this.close();
    throw new Raised("sql_error", "expected exactly one row, but got several");
  }

  /** The rows that are left, each as an array. */
  raw<U extends SqlValue[] = SqlValue[]>(): IteratorObject<U, undefined> {
    return Iterator.from<U>({
      next: () => {
        const values = this.#nextValues();
        return values ? { done: false, value: values as U } : { done: true, value: undefined };
      },
    });
  }

  /** Gives up the rows that are left. */
  close(): void {
    const { cursor } = this.#batch;
    this.#batch = { values: [], cursor: null };
    if (cursor !== null) sql.close(cursor);
  }

  [Symbol.dispose](): void {
    this.close();
  }

  [Symbol.iterator](): IterableIterator<T> {
    return this;
  }

  #nextValues(): SqlValue[] | undefined {
    while (this.#position >= this.#batch.values.length) {
      if (this.#batch.cursor === null) return undefined;
      this.#batch = sql.next(this.#batch.cursor);
      this.#position = 0;
    }
    const start = this.#position;
    this.#position += this.columnNames.length;
    return this.#batch.values.slice(start, this.#position).map(lift);
  }
}
