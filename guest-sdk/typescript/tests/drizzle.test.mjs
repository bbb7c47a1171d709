// drizzle-orm's driver for Durable Objects works unchanged.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { featuresOf } from "../builder/globals.mjs";
import { serve } from "../testing.mjs";
import { SDK } from "./support.mjs";

let server;

before(async () => {
  server = await serve({ app: join(SDK, "tests/drizzle") });
});
after(() => server?.stop());

test("its migrator applies each migration once", async () => {
  await server.call("shelf/a", "migrate-and-add", { name: "Austen" });
  await server.restart();
  const authors = [
    { id: 1, name: "Austen" },
    { id: 2, name: "Eliot" },
  ];
  assert.deepEqual(await server.call("shelf/a", "migrate-and-add", { name: "Eliot" }), [authors, { applied: 2 }]);
});

test("its queries work on tables that the host made from drizzle-kit's folder", async () => {
  const { found, related, joined } = await server.call("shop/a", "stock");
  const emma = { id: 1, author: 1, title: "Emma", price: 9.5, isLent: true, added: 2e12, tags: ["novel"] };
  assert.deepEqual(found, { ...emma, cover: "00ff", serial: String(2n ** 70n) });
  assert.deepEqual(related, [{ id: 1, name: "Austen", books: [{ title: "Emma" }, { title: "Persuasion" }] }]);
  assert.deepEqual(joined, [{ name: "Austen", books: 2 }]);
  await assert.rejects(server.call("shop/a", "stock"), { code: "sql_constraint" });
  assert.equal(await server.call("shop/a", "remove-authors"), 0);
});

test("its transactions nest, and an async one is refused and undone", async () => {
  const { errors, names } = await server.call("shop/b", "transact");
  assert.deepEqual(names, [{ name: "kept" }]);
  assert.match(errors[0], /Rollback/);
  assert.match(errors[1], /remove `async`/);
});

test("only an integer that a number would round is a bigint, and what SQLite has no type for is refused", async () => {
  const { types, errors } = await server.call("shop/c", "edges");
  assert.deepEqual(types, ["number", "number", "bigint", "bigint"]);
  assert.match(errors[0], /this Date cannot be a parameter/);
  assert.match(errors[1], /this Array cannot be a parameter/);
  assert.match(errors[2], /Float32Array\.from/);
});

test("only an app that mentions SQL carries its code, and that brings no event loop", () => {
  const features = (code) => featuresOf(`// src/index.ts\n${code}`);
  assert.deepEqual(features("ctx.storage.get(key);"), []);
  for (const code of ["ctx.storage.sql.exec(query);", "const { sql } = ctx.storage;", "storage.transactionSync(f);"]) {
    assert.deepEqual(features(code), ["sql/install.ts"], code);
  }
});
