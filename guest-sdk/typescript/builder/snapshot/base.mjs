// The base: a component with the engine and its bindings, which waits to be given an app.
//
// componentize-qjs compiles the whole engine to make one. So it is made once, and kept beside the tools.

import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { BuildError, contentOf, digest, SDK, say, writeWhole } from "../files.mjs";
import { readInput } from "../stamp.mjs";
import { loadQjs, toolsFolder } from "../tools.mjs";

/** The WIT package that the tool wants: each file's place in it, and in the SDK. */
const WIT = {
  "guest.wit": "world/guest.wit",
  "deps/wasi.wit": "world/wasi.wit",
  "deps/torpor.wit": "wit/torpor.wit",
  "deps/overlap.wit": "wit/overlap/overlap.wit",
};

/**
 * The base's own module. The engine looks an export up at each call, so once these variables hold the app's
 * exports, nothing stands between the host and the app.
 * @param {string[]} imports
 * @param {string[]} exports
 */
function loaderOf(imports, exports) {
  return `
${imports.map((name, index) => `import import${index} from "${name}";`).join("\n")}
export let ${exports.join(", ")};
let compiled;
function attempt(work) {
  try {
    work();
    return "";
  } catch (thrown) {
    return thrown instanceof Error ? thrown.name + ": " + thrown.message + "\\n" + thrown.stack : "it threw " + String(thrown);
  }
}
export let loader = {
  compile: (source) => attempt(() => { compiled = (0, eval)(source); }),
  run: () => attempt(() => {
    const run = compiled;
    compiled = loader = undefined;
    ({ ${exports.join(", ")} } = run([${imports.map((_, index) => `import${index}`).join(", ")}]));
  }),
};`;
}

/**
 * @param {Map<string, string>} wit
 * @param {string} world
 * @param {string} jsSource
 */
async function make(wit, world, jsSource) {
  const witPath = mkdtempSync(join(tmpdir(), "torpor-wit-"));
  try {
    mkdirSync(join(witPath, "deps"));
    for (const [place, text] of wit) writeFileSync(join(witPath, place), text);
    const { component } = await loadQjs().componentize({ witPath, world, jsSource, sync: true });
    return component;
  } catch (error) {
    throw new BuildError(`the engine cannot be prepared; remove ${toolsFolder} to install the tools again\n${error}`);
  } finally {
    rmSync(witPath, { recursive: true, force: true });
  }
}

/**
 * A file of the cache has the digest of its component, and then that component.
 * @param {string} path
 */
function readCached(path) {
  const file = contentOf(path);
  const digestBytes = digest().length;
  const component = file?.subarray(digestBytes);
  return file?.toString("latin1", 0, digestBytes) === digest(component) ? component : undefined;
}

/**
 * The base for an app that imports these interfaces of the host, and has these exports.
 * @param {string[]} imports
 * @param {string[]} exports
 */
export async function baseFor(imports, exports) {
  /** @type {Map<string, string>} */
  const wit = new Map();
  for (const [place, source] of Object.entries(WIT)) {
    const text = readInput(join(SDK, source));
    if (!text) throw new BuildError(`the SDK lacks ${source}; build with \`torpor build\`, which writes it`);
    wit.set(place, text);
  }
  const loader = loaderOf(imports, exports);
  const path = join(toolsFolder, `engine-${digest(loader, ...wit.values())}`);
  const cached = readCached(path);
  if (cached) return cached;
  say("Preparing the JavaScript engine");
  const world = exports.includes("incomingHandler") ? "web-guest" : "guest";
  const component = await make(wit, world, loader);
  try {
    writeWhole(path, Buffer.concat([Buffer.from(digest(component)), component]));
  } catch (error) {
    say(`warning: the engine cannot be kept, so each build prepares it again (${error})`);
  }
  return component;
}
