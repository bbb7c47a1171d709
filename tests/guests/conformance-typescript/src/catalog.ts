// SQL.

import { actor, type Context, type Integer, type Run, runner, TorporError } from "torpor-sdk";
import { orCode } from "./common.js";

export interface Book {
  id: Integer;
  title: string;
  is_lent: boolean;
  embedding: number[] | null;
}

type BookRow = { id: number; title: string; is_lent: number; embedding: ArrayBuffer | null };

@actor
export class Catalog {
  add(ctx: Context, title: string, embedding?: number[]): Integer {
    const insert = "INSERT INTO books (title, embedding) VALUES (?, ?)";
    return Number(ctx.storage.sql.exec(insert, title, embedding).lastRowId);
  }

  addThenRefuse(ctx: Context, title: string): void {
    this.add(ctx, title);
    throw new TorporError("refused", "after an insert");
  }

  lend(ctx: Context, pattern: string): Integer {
    const update = "UPDATE books SET is_lent = :is_lent WHERE title LIKE :pattern";
    return ctx.storage.sql.exec(update, { pattern, is_lent: true }).rowsWritten;
  }

  books(ctx: Context): Book[] {
    const rows = ctx.storage.sql.exec<BookRow>("SELECT * FROM books ORDER BY id").toArray();
    return rows.map((row) => ({
      ...row,
      is_lent: row.is_lent === 1,
      embedding: row.embedding && [...new Float32Array(row.embedding)],
    }));
  }

  nearest(ctx: Context, to: number[]): string[] {
    const select = "SELECT title FROM books ORDER BY vec_distance_cosine(embedding, ?) LIMIT 2";
    return Array.from(ctx.storage.sql.exec<BookRow>(select, new Float32Array(to)), (row) => row.title);
  }

  /** The text of the only row, whose one column is `text`. */
  one(ctx: Context, query: string): string {
    return ctx.storage.sql.exec<{ text: string }>(query).one().text;
  }

  /** An integer in decimal, as SQLite saw it and as it came back. */
  echoInteger(ctx: Context, digits: string): string[] {
    const [row] = ctx.storage.sql.exec("SELECT quote(?1), ?1", BigInt(digits)).raw();
    return row.map(String);
  }

  /** The types that SQLite saw, and the values that came back. */
  echo(ctx: Context, text: string, bytes: Integer[], real: number): unknown {
    const select = "SELECT concat_ws(' ', typeof(?1), typeof(?2), typeof(?3), typeof(?4)), ?1, ?2, ?3, ?4";
    // A view of part of a buffer binds only that part.
    const view = new Uint8Array([9, ...bytes, 9]).subarray(1, -1);
    const [row] = ctx.storage.sql.exec(select, text, view, real, null).raw();
    return row.map((value) => (value instanceof ArrayBuffer ? [...new Uint8Array(value)] : value));
  }

  /** Reads two long results in step, after giving up many others. */
  readSideBySide(ctx: Context, query: string): unknown {
    const { sql } = ctx.storage;
    for (let count = 0; count < 100; count++) sql.exec(query).next();
    const left = sql.exec(query);
    const right = sql.exec<{ b: number }>(query);
    let sum = 0;
    for (const [a] of left.raw<[number]>()) sum += a + (right.next().value?.b ?? 0);
    return { columns: left.columnNames, sum };
  }

  /** Writes a row and a key at each of three levels, and fails in the transaction that is named. */
  nest(ctx: Context, failing: string): string[] {
    const { storage } = ctx;
    const write = (level: string) => {
      this.add(ctx, level);
      storage.putMany({ last: level, [level]: level });
    };
    const attempt = (level: string, more: () => void) =>
      orCode(() =>
        storage.transactionSync(() => {
          write(level);
          more();
          if (level === failing) throw new TorporError("undone", level);
        }),
      );
    write("turn");
    attempt("outer", () => attempt("inner", () => storage.delete("turn")));
    return storage.list().map(([key, value]) => `${key}=${value}`);
  }

  clearInTransaction(ctx: Context): void {
    ctx.storage.transactionSync(() => ctx.storage.deleteAll());
  }

  size(ctx: Context): Integer {
    return ctx.storage.sql.databaseSize;
  }

  @runner
  static index(run: Run, title: string): Integer {
    return run.own(Catalog).add(title, run.embed([title]).vectors[0]);
  }
}
