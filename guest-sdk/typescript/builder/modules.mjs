// What an `import` finds: Node's modules as a guest has them, and the packages that the SDK's own code uses.

/** @import { PluginBuild } from "esbuild" */

import { existsSync, readFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { join, sep } from "node:path";
import { APP, isSdkSource, SDK, shown } from "./files.mjs";
import { readInput } from "./stamp.mjs";
import { toml, toolsFolder } from "./tools.mjs";

/**
 * Each of Node's modules that a guest has, as a CommonJS expression, whose paths start from the SDK's `src`.
 * @type {Record<string, string>}
 */
const NODE_MODULES = {
  assert: 'require("assert/")',
  "assert/strict": 'require("assert/").strict',
  async_hooks: 'require("./platform/async-hooks.ts").default',
  buffer: 'require("./node/buffer.ts").default',
  console: "console",
  crypto: 'require("./node/crypto.ts").default',
  diagnostics_channel: 'require("unenv/node/diagnostics_channel").default',
  events: 'require("./node/events.ts").default',
  os: 'require("unenv/node/os").default',
  path: 'require("path-browserify")',
  "path/posix": 'require("path-browserify")',
  perf_hooks: "{ performance }",
  process: "process",
  punycode: 'require("unenv/node/punycode").default',
  querystring: 'require("unenv/node/querystring").default',
  stream: 'require("./node/stream.ts").default',
  "stream/consumers": 'require("./node/stream-consumers.ts").default',
  "stream/promises": 'require("./node/stream.ts").default.promises',
  "stream/web": '{ ...require("./platform/streams.ts"), ...require("./web/encoding-streams.ts"), ReadableStream }',
  string_decoder: 'require("string_decoder/")',
  timers: "{ setTimeout, clearTimeout, setInterval, clearInterval, setImmediate, clearImmediate }",
  "timers/promises": 'require("./node/timers-promises.ts").default',
  tty: "{ isatty: () => false }",
  url: 'require("unenv/node/url").default',
  util: 'require("./node/util.ts").default',
  "util/types": 'require("./node/util.ts").default.types',
};

/**
 * What to use in the place of a module that a guest lacks.
 * @type {[RegExp, string][]}
 */
const INSTEAD = [
  [/^sqlite/, "use `ctx.storage.sql`"],
  [/^fs/, "keep data in the actor's fields, in `ctx.storage` or with `ctx.putArtifact`"],
  [/^(_?https?|http2|net|_?tls|dgram|dns)/, "make requests with `fetch`"],
  [/^(child_process|cluster|worker_threads)/, "give the work to other actors or runs, or to a service with `fetch`"],
  [/^zlib/, "use `CompressionStream` and `DecompressionStream`"],
  [/^(module|vm)/, "load code with `import`"],
  [/./, "use a package that also runs in browsers or on Workers"],
];

/** Packages whose build for browsers leaves out `AsyncLocalStorage`, which a guest has: the file to take instead. */
const FULL_BUILDS = { "@langchain/langgraph": "index.js" };

const SOURCES = join(SDK, "src");
const PACKAGES = join(toolsFolder, "node_modules") + sep;
const BYTES = join(PACKAGES, "@exodus", "bytes") + sep;

/**
 * Whether a file is of a package that the SDK brought.
 * @param {string} path
 */
export function isSdkPackage(path) {
  return path.startsWith(PACKAGES);
}

/** @param {string} name */
function absence(name) {
  return `a guest has no \`node:${name}\`; ${INSTEAD.find(([names]) => names.test(name))?.[1]}`;
}

/** The defaults of the app's variables. What is wrong with the manifest is for `torpor` to report. */
function variables() {
  try {
    const { vars = {} } = toml.parse(readInput(join(APP, "torpor.toml")) ?? "");
    return Object.entries(vars).map(([name, value]) => [name, String(value)]);
  } catch {
    return [];
  }
}

/** @param {PluginBuild} build */
function provideNodeModules(build) {
  build.onResolve({ filter: /^(node:.*|[a-z_0-9]+(\/[a-z0-9]+)?)$/ }, ({ path, importer, kind }) => {
    if (!path.startsWith("node:") && !isBuiltin(path)) return undefined;
    const name = path.replace(/^node:/, "");
    const isOwnImport = kind === "import-statement" && !/(^|\/)node_modules\//.test(shown(importer));
    if (isOwnImport && !Object.hasOwn(NODE_MODULES, name)) return { errors: [{ text: absence(name) }] };
    return { path: `node:${name}`, namespace: "sdk", sideEffects: false };
  });
  // As CommonJS, so that `require` gets the value itself, and so that to import a member that is missing is no error.
  build.onLoad({ filter: /^node:/, namespace: "sdk" }, ({ path }) => {
    const name = path.slice("node:".length);
    const absent = `require("./node/absent.ts").absentModule(${JSON.stringify(absence(name))})`;
    const value = Object.hasOwn(NODE_MODULES, name) ? NODE_MODULES[name] : absent;
    return { contents: `module.exports = ${value};`, resolveDir: SOURCES };
  });
  build.onResolve({ filter: /^torpor:variables$/ }, ({ path }) => ({ path, namespace: "sdk" }));
  build.onLoad({ filter: /^torpor:variables$/, namespace: "sdk" }, () => ({
    contents: `export default ${JSON.stringify(variables())};`,
  }));
}

/** @param {PluginBuild} build */
function provideSdkPackages(build) {
  // A URL is always UTF-8 here, so it needs no tables of other encodings; and it seldom needs those of IDNA.
  build.onResolve({ filter: /^(@exodus\/bytes\/encoding\.js|tr46)$/ }, ({ path, importer }) => {
    if (!importer.startsWith(join(PACKAGES, "whatwg-url"))) return undefined;
    return { path: path === "tr46" ? join(SOURCES, "web", "idna.ts") : join(BYTES, "encoding-lite.js") };
  });
  // As text, a table takes a fraction of the room that the code to make it would.
  build.onLoad({ filter: /(mappingTable|multi-byte\.encodings)\.json$/ }, ({ path }) => {
    const json = readFileSync(path, "utf8").replace(
      /[^\n -~]/g,
      (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`,
    );
    return { contents: `module.exports = JSON.parse(${JSON.stringify(json)});` };
  });
  // Its builds for browsers and for Node rely on native codecs, so this takes the plain files.
  build.onResolve({ filter: /^(@exodus\/bytes\/|\.\/(fallback\/)?(platform|utf8\.auto)\.js)/ }, (args) => {
    if (!isSdkPackage(args.importer) && !isSdkSource(args.importer)) return undefined;
    if (args.path.startsWith(".")) return { path: join(args.resolveDir, args.path) };
    return { path: join(PACKAGES, args.path) };
  });
  build.onResolve({ filter: /^[@a-z][^:]*$/ }, ({ path, resolveDir, kind }) => {
    if (!isSdkSource(join(resolveDir, "any"))) return undefined;
    return build.resolve(path, { kind, resolveDir: toolsFolder });
  });
}

/** @param {PluginBuild} build */
function preferFullBuilds(build) {
  for (const [name, file] of Object.entries(FULL_BUILDS)) {
    build.onResolve({ filter: new RegExp(`^${name}$`) }, async ({ path, resolveDir, kind, pluginData }) => {
      if (pluginData === name) return undefined;
      const found = await build.resolve(path, { kind, resolveDir, pluginData: name });
      const full = join(found.path, "..", file);
      return found.path && existsSync(full) ? { path: full } : undefined;
    });
  }
}

/** @param {PluginBuild} build */
export function provideModules(build) {
  provideNodeModules(build);
  provideSdkPackages(build);
  preferFullBuilds(build);
}
