// What a step's body may change. The cases share a process, since loading the compiler is slow.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { test } from "node:test";
import { folder } from "./support.mjs";

// The builder takes the working folder for the app's when it is loaded.
process.chdir(folder({ "src/index.ts": "" }));
const { compile } = await import("../builder/compile.mjs");
const { ENTRY } = await import("../builder/files.mjs");

function build(statements) {
  const source = `import { actor, runner, type Run } from "torpor-sdk";
    @actor class A { @runner static f(run: Run) { let total = 0; const order = { lines: [1] };
      ${statements}
      return [total, order];
    } }`;
  writeFileSync(ENTRY, source);
  return compile();
}

for (const [statements, variable] of [
  ['run.step("price", () => { total = 500; });', "total"],
  ['run.step("price", () => [1].forEach(() => total++));', "total"],
  ['run.step("price", () => { [{ total }] = [{ total: 1 }]; });', "total"],
  ['const body = () => { order.lines[0]! += 1; }; run.step("price", body);', "order"],
  ['function body() { order.lines.push(1); } run.step("price", body);', "order"],
  ['const seen = new Set<number>(); run.step("price", () => void seen.add(1));', "seen"],
]) {
  test(`a step that changes an outer variable is refused: ${statements}`, async () => {
    await assert.rejects(build(statements), {
      message: new RegExp(`index.ts:3:\\d+: this step changes \`${variable}\``),
    });
  });
}

test("a step can read anything, and change its own variables", async () => {
  const component = await build(`total = run.step("price", (step) => {
    let total = 0;
    const own = [...order.lines].sort();
    for (const line of own) total += line;
    own.push(step.attempt);
    return total;
  });
  const other = { step: (_: string, body: () => void) => body() };
  other.step("not a run's", () => { total = 1; });`);
  assert.ok(component.length > 0);
});
