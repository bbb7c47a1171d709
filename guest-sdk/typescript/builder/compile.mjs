// From the app's sources to a component.

import { resolve } from "node:path";
import { bundle } from "./bundle.mjs";
import { loadProgram } from "./program.mjs";
import { rewrite } from "./rewrite.mjs";
import { snapshot } from "./snapshot/index.mjs";
import { checkStepBodies } from "./steps.mjs";

export async function compile() {
  const { checker, files, hasHandler } = loadProgram();
  for (const file of files) checkStepBodies(checker, file);
  const rewritten = new Map(files.map((file) => [resolve(file.fileName), rewrite(checker, file)]));
  const { code, locate } = await bundle(rewritten, hasHandler);
  return snapshot(code, locate);
}
