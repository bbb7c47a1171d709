// The build: what it refuses, what it skips, and the project that `torpor new` makes.

import assert from "node:assert/strict";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { describe, test } from "node:test";
import { build, built, execute, folder } from "./support.mjs";

const IMPORTS = 'import { actor, alarm, runner, step, tool, type Context, type Run } from "torpor-sdk";';

describe("each misuse is explained at its line", { concurrency: 2 }, () => {
  for (const [source, advice] of [
    ["@actor class A { f(): string { return 1; } }", /src\/index.ts\(2,\d+\).*not assignable/],
    ["@actor class A { f() { fetch('x'); } }", /no `fetch`; use `http`/],
    ["@actor class A { seen = new Set<string>(); f() {} }", /index.ts:2:18: `seen` is a `Set<string>`.*an array/],
    ["@actor class A { f(a: { at: Date }) {} }", /:2:\d+: `a.at` is a `Date`/],
    ["@actor class A { f<T>(a: T) {} }", /not generic/],
    ["@actor class A { f({ a }: { a: 1 }) {} }", /plain name/],
    ["@actor class A { f(a: 1, ctx: Context) {} }", /the first parameter/],
    ["@actor class A { f(r: Run) {} }", /cannot take a `Run`/],
    ["@actor class A { @runner f() {} }", /make it `static`/],
    ["@actor class A { @alarm f(n: number) {} }", /has no arguments/],
    ["@actor class A { @alarm f() {} @alarm g() {} }", /the same event/],
    ["@actor class A { aB() {} a_b() {} }", /is `a-b` on the wire/],
    ["@actor class A { @tool static aB() {} @step static a_b() {} }", /is `a-b` on the wire/],
    ["const o = {}; @actor class A { @tool(o) f() {} }", /write them out/],
    ["@actor class A { private f() {} }", /nothing to call/],
    ["class A { @tool f() {} }", /mark it with @actor/],
    ["export class A {}", /the app has no class/],
    ['@actor({ name: "A b" }) class A { f() {} }', /kebab-case/],
    ["const id = Math.random(); @actor class A { f() { return id; } }", /same random value.*index.ts:2/s],
    ['import "node:fs"; @actor class A { f() {} }', /none of Node's modules/],
  ]) {
    test(source, async () => {
      const { ok, text } = await build(folder({ "src/index.ts": `${IMPORTS}\n${source}` }));
      assert.match(text, advice);
      assert.equal(ok, false);
    });
  }
});

test("an app without an entry, or with a broken package.json, is told so", async () => {
  assert.match((await build(folder())).text, /has no src\/index.ts/);
  assert.match((await build(folder({ "src/index.ts": "", "package.json": "{" }))).text, /package.json is not/);
});

test("a build is skipped until a file that it read has changed", async () => {
  const index = `\ufeff${IMPORTS}\r\nimport type { T } from "./t.js";\r\nexport @actor class A { f(t: T) {} }`;
  const app = await built(folder({ "src/index.ts": index, "src/t.ts": "export type T = 1;" }));
  assert.deepEqual(await build(app), { ok: true, text: "" });
  fs.writeFileSync(join(app, "src/t.ts"), "export type T = 2;");
  assert.match((await build(app)).text, /Wrote build\/app.wasm/);
  fs.rmSync(join(app, "build/app.wasm"));
  assert.match((await build(app)).text, /Wrote build\/app.wasm/);
});

async function project() {
  const app = join(folder(), "fresh");
  const { ok, text } = await execute(".", process.env.TORPOR_BIN, ["new", app, "--lang", "typescript"]);
  assert.ok(ok, text);
  return { app, sdk: join(app, "build/sdk") };
}

test("a new project installs its own tools, passes its test, and keeps the SDK through npm install", async () => {
  const { app, sdk } = await project();
  const options = { sdk, variables: { TORPOR_TOOLS: "" } };
  await built(app, options);
  const PATH = `${dirname(process.env.TORPOR_BIN)}:${process.env.PATH}`;
  const { ok, text } = await execute(app, "npm", ["test"], { PATH, ...options.variables });
  assert.ok(ok, text);
  assert.match(text, /pass 1\b/);
  assert.ok((await execute(app, "npm", ["install", "--no-audit", "nanoid@5.1.6"])).ok);
  assert.ok(fs.existsSync(join(app, "node_modules/torpor-sdk/src/index.ts")));
  assert.doesNotMatch((await build(app, options)).text, /build tools|error/);
});

test("builds can race to install shared tools", async () => {
  const variables = { TORPOR_TOOLS: folder() };
  const projects = [await project(), await project()];
  await Promise.all(projects.map(({ app, sdk }) => built(app, { sdk, variables })));
  assert.equal(fs.readdirSync(variables.TORPOR_TOOLS).length, 1);
});
