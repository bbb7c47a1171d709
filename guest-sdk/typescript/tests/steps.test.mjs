// Steps of flows, seen at the exports of the probe's bundle, with a stand-in for the host.

import assert from "node:assert/strict";
import { join, resolve } from "node:path";
import { test } from "node:test";
import { runInNewContext } from "node:vm";
import { built, SDK } from "./support.mjs";

process.chdir(await built(join(SDK, "tests/probe")));
const { bundle } = await import("../builder/bundle.mjs");
const { loadProgram } = await import("../builder/program.mjs");
const { rewrite } = await import("../builder/rewrite.mjs");
const { esbuild } = await import("../builder/tools.mjs");

test("a step is described apart from tools, and called as one", async () => {
  const { checker, files } = loadProgram();
  const { code } = await bundle(new Map(files.map((file) => [resolve(file.fileName), rewrite(checker, file)])));
  const sandbox = { module: {}, require: () => ({ info: () => '{"key": "k"}' }) };
  runInNewContext((await esbuild.transform(code, { format: "cjs" })).code, sandbox);
  const { app, tool } = sandbox.module.exports;

  const { steps, tools } = JSON.parse(app.describe()).classes.shapes;
  const properties = { text: { type: "string" } };
  const input = { type: "object", properties, required: ["text"], additionalProperties: false };
  assert.deepEqual(steps, { measure: { description: "A step of flows.", input, repeatable: true } });
  assert.deepEqual(tools, {});
  assert.equal(tool.call("shapes", "measure", '{"text": "four"}'), '"k:4"');
});
