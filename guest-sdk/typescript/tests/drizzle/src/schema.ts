import { relations } from "drizzle-orm";
import { blob, index, integer, real, sqliteTable, text } from "drizzle-orm/sqlite-core";

export const authors = sqliteTable("authors", {
  id: integer().primaryKey({ autoIncrement: true }),
  name: text().notNull().unique(),
});

export const books = sqliteTable(
  "books",
  {
    id: integer().primaryKey(),
    author: integer()
      .notNull()
      .references(() => authors.id, { onDelete: "cascade" }),
    title: text().notNull(),
    price: real(),
    isLent: integer({ mode: "boolean" }).notNull().default(false),
    added: integer({ mode: "timestamp_ms" }),
    tags: text({ mode: "json" }).$type<string[]>(),
    cover: blob({ mode: "buffer" }),
    serial: blob({ mode: "bigint" }),
  },
  (table) => [index("by_title").on(table.title)],
);

export const authorRelations = relations(authors, ({ many }) => ({ books: many(books) }));
export const bookRelations = relations(books, ({ one }) => ({
  writer: one(authors, { fields: [books.author], references: [authors.id] }),
}));
