// Builds the app in the working folder: `node build.mjs OUT.wasm`.
//
// `node build.mjs --stay` is for `torpor dev`. It builds for each line of its input, which is OUT.wasm as a string of
// JSON, and answers with a line: `built` or `failed`. The tools and what they have parsed stay in memory.

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { APP, BUILT_PAGE, BuildError, ENTRY, PAGE, say, shown, writeWhole } from "./builder/files.mjs";
import { installPackages } from "./builder/install.mjs";
import { forgetInputs, isCurrent, record } from "./builder/stamp.mjs";

/** Whether this process has loaded the tools. */
let isWarm = false;

async function compile() {
  isWarm = true;
  forgetInputs();
  // Only now, since this installs and loads the tools.
  const compiler = await import("./builder/compile.mjs");
  return compiler.compile();
}

/** @param {string} target */
async function build(target) {
  if (Number.parseInt(process.versions.node, 10) < 20) {
    throw new BuildError(`this is Node.js ${process.versions.node}; install version 20 or later`);
  }
  if (!existsSync(ENTRY)) {
    throw new BuildError(`${APP} has no src/index.ts; that is the app's entry, so put its classes there`);
  }
  installPackages();
  await buildComponent(resolve(target));
  if (existsSync(PAGE)) await buildPage();
}

async function buildPage() {
  if (isCurrent(BUILT_PAGE)) return;
  say(`Bundling ${shown(PAGE)}`);
  forgetInputs();
  const { bundlePage } = await import("./builder/page.mjs");
  await bundlePage();
  record(BUILT_PAGE);
}

/** @param {string} out */
async function buildComponent(out) {
  if (isCurrent(out)) return;
  const began = performance.now();
  say("Compiling src/index.ts");
  const component = await compile();
  writeWhole(out, component);
  record(out);
  const seconds = ((performance.now() - began) / 1000).toFixed(1);
  say(`Wrote ${shown(out)} (${(component.length / 1e6).toFixed(1)} MB) in ${seconds} s`);
}

/**
 * Builds, or says why that failed.
 * @param {string} target
 */
async function succeeds(target) {
  try {
    await build(target);
    return true;
  } catch (error) {
    if (!(error instanceof BuildError)) throw error;
    say(`error: ${error.message}`);
    return false;
  }
}

async function stay() {
  for await (const line of createInterface({ input: process.stdin })) {
    const isBuilt = await succeeds(JSON.parse(line));
    process.stdout.write(isBuilt ? "built\n" : "failed\n");
    // The build was current, but the first edit should be as quick as the others. That will report any failure.
    if (isBuilt && !isWarm) await compile().catch(() => {});
  }
}

const [argument, ...others] = process.argv.slice(2);
if (!argument || others.length > 0) {
  say("error: usage: node build.mjs OUT.wasm");
  process.exitCode = 1;
} else if (argument === "--stay") {
  await stay();
} else if (!(await succeeds(argument))) {
  process.exitCode = 1;
}
