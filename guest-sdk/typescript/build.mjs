// Builds the app in the working folder: `node build.mjs OUT.wasm`.

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { APP, BuildError, ENTRY, say, shown, writeWhole } from "./builder/files.mjs";
import { installPackages } from "./builder/install.mjs";
import { isCurrent, record } from "./builder/stamp.mjs";

/** @param {string[]} args */
async function build([target, ...others]) {
  if (!target || others.length > 0) throw new BuildError("usage: node build.mjs OUT.wasm");
  if (Number.parseInt(process.versions.node, 10) < 20) {
    throw new BuildError(`this is Node.js ${process.versions.node}; install version 20 or later`);
  }
  if (!existsSync(ENTRY)) {
    throw new BuildError(`${APP} has no src/index.ts; that is the app's entry, so put its classes there`);
  }
  installPackages();
  const out = resolve(target);
  if (isCurrent(out)) return;
  // Only now, since this installs and loads the tools.
  const { compile } = await import("./builder/compile.mjs");
  const began = performance.now();
  say("Compiling src/index.ts");
  const component = await compile();
  writeWhole(out, component);
  record(out);
  const seconds = ((performance.now() - began) / 1000).toFixed(1);
  say(`Wrote ${shown(out)} (${(component.length / 1e6).toFixed(1)} MB) in ${seconds} s`);
}

try {
  await build(process.argv.slice(2));
} catch (error) {
  if (!(error instanceof BuildError)) throw error;
  say(`error: ${error.message}`);
  process.exitCode = 1;
}
