// Joins the SDK, the app and its packages into one module.

/** @import { BuildFailure, BuildOptions, Plugin } from "esbuild" */

import { join } from "node:path";
import { withOwnCoroutines } from "./coroutines.mjs";
import { APP, BuildError, contentOf, ENTRY, SDK } from "./files.mjs";
import { featuresOf, GLOBALS, marks, provideGlobals } from "./globals.mjs";
import { isSdkPackage, provideModules } from "./modules.mjs";
import { originsOf } from "./origins.mjs";
import { DEFINE } from "./rewrite.mjs";
import { readInput } from "./stamp.mjs";
import { esbuild } from "./tools.mjs";

/** @param {string} name */
const sdkSource = (name) => join(SDK, "src", name);

/** How packages reach the prototypes of async generators. It must not be compiled to a plain generator. */
const EMPTY_ASYNC_GENERATOR = /(?<=getPrototypeOf\(\s*)async function ?\* ?\(\) ?\{\s*\}/g;

/**
 * @param {Map<string, string>} rewritten
 * @param {string[]} features
 * @returns {Plugin}
 */
function plugin(rewritten, features) {
  return {
    name: "torpor",
    setup(build) {
      build.onResolve({ filter: /^torpor-sdk$/ }, () => ({ path: sdkSource("index.ts") }));
      build.onResolve({ filter: new RegExp(`^${DEFINE}$`) }, () => ({ path: sdkSource("dispatch/define.ts") }));
      provideGlobals(build, features);
      provideModules(build);
      build.onLoad({ filter: /./, namespace: "file" }, ({ path }) => {
        const contents = rewritten.get(path);
        if (contents !== undefined) return { contents, loader: "default" };
        // The SDK's packages change only with its lock file.
        const text = isSdkPackage(path) ? contentOf(path)?.toString() : readInput(path);
        const mended =
          /\.[cm]?js$/.test(path) && text?.replace(EMPTY_ASYNC_GENERATOR, '(0, eval)("(async function* () {})")');
        return mended && mended !== text ? { contents: mended, loader: "default" } : undefined;
      });
    },
  };
}

/**
 * @param {BuildFailure} failure
 * @param {string} what What was being bundled.
 */
export function explain({ errors }, what) {
  const reworded = errors.map((error) => {
    if (!error.text.startsWith("Could not resolve")) return error;
    return { ...error, notes: [{ text: "If it is a package, add it with `npm install`.", location: null }] };
  });
  const report = esbuild.formatMessagesSync(reworded, { kind: "error" }).join("");
  return new BuildError(`${what} cannot be bundled\n${report.trimEnd()}`);
}

/**
 * Escapes what esbuild leaves beyond ASCII, which is in comments and regular expressions. One such character
 * would make the engine take five times the memory for the whole text.
 * @param {string} code
 */
function toAscii(code) {
  return code.replace(/\\\\|\\?([\x80-\uffff])/g, (found, character) =>
    character ? `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}` : found,
  );
}

/**
 * The module that loads everything, in order, and has the component's exports.
 * @param {boolean} hasHandler
 */
function mainModule(hasHandler) {
  const quoted = JSON.stringify;
  const lines = [sdkSource("platform/install.ts"), GLOBALS, ENTRY].map((path) => `import ${quoted(path)};`);
  lines.push(`export * from ${quoted(sdkSource("dispatch/exports.ts"))};`);
  if (hasHandler) {
    lines.push(`import handler from ${quoted(ENTRY)};`);
    lines.push(`import { serve } from ${quoted(sdkSource("handler/serve.ts"))};`);
    lines.push("export const incomingHandler = serve(handler);");
  } else {
    lines.push(`import { requireClass } from ${quoted(sdkSource("registry.ts"))};`);
    lines.push("requireClass();");
  }
  return lines.join("");
}

/**
 * @param {string} main
 * @param {Plugin} plugin
 * @param {BuildOptions} options
 */
async function link(main, plugin, options) {
  const { outputFiles } = await esbuild
    .build({
      ...options,
      stdin: { contents: main, resolveDir: APP },
      absWorkingDir: APP,
      outfile: "bundle.js",
      write: false,
      bundle: true,
      format: "esm",
      platform: "browser",
      conditions: ["torpor", "workerd", "worker", "module"],
      target: "es2023",
      // See `platform/promise.ts`.
      supported: {
        "async-await": false,
        "async-generator": false,
        "for-await": false,
        "top-level-await": false,
        // The bundle is run as a function: see `snapshot/index.mjs`.
        "import-meta": false,
        // So that `toAscii` meets no template, whose raw text it would change.
        "template-literal": false,
      },
      external: ["torpor:*", "wasi:*"],
      define: { "process.env.NODE_ENV": '"production"', ...options.define },
      // For the migrations that drizzle-kit writes.
      loader: { ".sql": "text" },
      legalComments: "none",
      logLevel: "silent",
      plugins: [plugin],
    })
    .catch((error) => Promise.reject(error.errors ? explain(error, "the app") : error));
  return outputFiles;
}

/**
 * Returns the module's code, and a function that finds the author's line for one of it.
 * @param {Map<string, string>} rewritten The text to use for each of the app's own files, by path.
 * @param {boolean} hasHandler
 */
export async function bundle(rewritten, hasHandler) {
  const main = mainModule(hasHandler);
  // A first pass, without any globals, shows which of them the code mentions once what is unused has been left out.
  const [bare] = await link(main, plugin(rewritten, []), { define: marks });
  const features = featuresOf(bare?.text ?? "");
  const outputFiles = await link(main, plugin(rewritten, features), { sourcemap: "external", sourcesContent: false });
  const [map = "", code = ""] = [".map", ".js"].map((end) => outputFiles.find(({ path }) => path.endsWith(end))?.text);
  const { table, locate } = originsOf(map);
  return { code: toAscii(withOwnCoroutines(code).replace('"__TORPOR_ORIGINS__"', () => table)), locate };
}
