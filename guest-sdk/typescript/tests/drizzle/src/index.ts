// drizzle-orm's driver for Durable Objects, and what is particular to this SDK's SQL.

import { count, eq, sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/durable-sqlite";
import { migrate } from "drizzle-orm/durable-sqlite/migrator";
import { actor, type Context, type SqlBinding } from "torpor-sdk";
import migrations from "../drizzle/migrations.js";
import * as schema from "./schema.js";

const { authors, books } = schema;

function errorOf(work: () => unknown): string {
  try {
    work();
  } catch (error) {
    return String(error);
  }
  return "none";
}

@actor
export class Shelf {
  async migrateAndAdd(ctx: Context, name: string): Promise<unknown> {
    const db = drizzle(ctx.storage);
    await migrate(db, migrations);
    await db.insert(authors).values({ name });
    return [await db.select().from(authors), db.get(sql`SELECT count(*) AS applied FROM __drizzle_migrations`)];
  }
}

@actor
export class Shop {
  async stock(ctx: Context): Promise<unknown> {
    const db = drizzle(ctx.storage, { schema });
    const { id } = db.insert(authors).values({ name: "Austen" }).returning().get();
    const emma = { title: "Emma", price: 9.5, added: new Date(2e12), tags: ["novel"] };
    await db.insert(books).values([
      { author: id, ...emma, cover: Buffer.from([0, 255]), serial: 2n ** 70n },
      { author: id, title: "Persuasion" },
    ]);
    await db.update(books).set({ isLent: true }).where(eq(books.title, "Emma"));
    const byTitle = db
      .select()
      .from(books)
      .where(eq(books.title, sql.placeholder("title")))
      .prepare();
    const found = byTitle.get({ title: "Emma" });
    return {
      found: {
        ...found,
        added: found?.added?.getTime(),
        cover: found?.cover?.toString("hex"),
        serial: `${found?.serial}`,
      },
      related: await db.query.authors.findMany({ with: { books: { columns: { title: true } } } }),
      joined: db
        .select({ name: authors.name, books: count() })
        .from(authors)
        .innerJoin(books, eq(books.author, authors.id))
        .all(),
    };
  }

  async removeAuthors(ctx: Context): Promise<number> {
    const db = drizzle(ctx.storage);
    await db.delete(authors);
    return db.$count(books);
  }

  transact(ctx: Context): unknown {
    const db = drizzle(ctx.storage);
    const errors: string[] = [];
    db.transaction((outer) => {
      outer.insert(authors).values({ name: "kept" }).run();
      const undo = () =>
        outer.transaction((inner) => {
          inner.insert(authors).values({ name: "undone" }).run();
          inner.rollback();
        });
      errors.push(errorOf(undo));
    });
    errors.push(errorOf(() => db.transaction(async (tx) => tx.insert(authors).values({ name: "async" }).run())));
    return { errors, names: db.select({ name: authors.name }).from(authors).all() };
  }

  /** The JavaScript type in which each of some integers comes back, and the errors for what cannot be bound. */
  edges(ctx: Context): unknown {
    const select = (value: unknown) => ctx.storage.sql.exec("SELECT ? AS value", value as SqlBinding).one().value;
    return {
      types: [1n, 2 ** 53 - 1, 2n ** 53n, -(2n ** 53n)].map((value) => typeof select(value)),
      errors: [new Date(), ["a"], new Float64Array(1)].map((value) => errorOf(() => select(value))),
    };
  }
}
