// The web's and Node's globals. An app gets those that its code, or that of its packages, mentions.

/** @import { PluginBuild } from "esbuild" */

import { join, resolve } from "node:path";
import { APP, isSdkSource, SDK } from "./files.mjs";

/**
 * @typedef {object} Feature
 * @property {string} [names] The globals that its file exports.
 * @property {string} [words] Other names whose mention calls for it.
 * @property {string} [lacks] Globals that stay undefined, and whose use calls for it.
 * @property {RegExp} [pattern] Other code that calls for it.
 * @property {string[]} [needs] A global of each feature that its own code, or its package's, takes for granted, but for `Promise`.
 */

/**
 * By file, in the order in which they are loaded. Each needs only those before it.
 * @type {Record<string, Feature>}
 */
const FEATURES = {
  // Before `Promise`, which it does not need.
  "sql/install.ts": { words: "sql transactionSync" },
  "platform/async.ts": { names: "Promise queueMicrotask", words: "AsyncDisposableStack" },
  "platform/timers.ts": { names: "setTimeout clearTimeout setInterval setImmediate" },
  "web/from-async.ts": { words: "fromAsync" },
  "web/console.ts": { pattern: /\bconsole\b(?!\.(log|info|debug|warn|error)\b)/ },
  "web/clear.ts": { names: "clearInterval clearImmediate" },
  "web/encoding.ts": { names: "TextEncoder TextDecoder" },
  "web/encoding-cjk.ts": {
    words: "big5 euc-jp euc-kr gb18030 gb2312 gbk iso-2022-jp shift_jis Big5 EUC-JP EUC-KR GB18030 GBK Shift_JIS",
    needs: ["TextDecoder"],
  },
  "web/navigator.ts": { names: "navigator Navigator" },
  "web/events.ts": { names: "Event EventTarget CustomEvent ErrorEvent MessageEvent PromiseRejectionEvent reportError" },
  "web/abort.ts": { names: "AbortController AbortSignal" },
  "web/performance.ts": { names: "performance Performance PerformanceEntry PerformanceMark PerformanceMeasure" },
  "web/clone.ts": { names: "structuredClone" },
  "web/channel.ts": { names: "MessageChannel MessagePort" },
  "web/url.ts": { names: "URL URLSearchParams", needs: ["TextDecoder"] },
  "web/url-pattern.ts": { names: "URLPattern", needs: ["URL"] },
  "platform/streams.ts": {
    names: `ReadableStream ReadableStreamDefaultReader ReadableStreamBYOBReader ReadableStreamBYOBRequest
      ReadableStreamDefaultController ReadableByteStreamController WritableStream WritableStreamDefaultWriter
      WritableStreamDefaultController TransformStream TransformStreamDefaultController
      ByteLengthQueuingStrategy CountQueuingStrategy`,
    needs: ["AbortController"],
  },
  "web/encoding-streams.ts": {
    names: "TextEncoderStream TextDecoderStream",
    needs: ["TransformStream", "TextDecoder"],
  },
  "web/compression.ts": { names: "CompressionStream DecompressionStream", needs: ["TransformStream", "TextDecoder"] },
  "web/blob.ts": { names: "Blob File", needs: ["ReadableStream"] },
  "web/form-data.ts": { names: "FormData", needs: ["Blob"] },
  "web/crypto/crypto.ts": { names: "crypto Crypto" },
  "web/crypto/subtle.ts": { names: "SubtleCrypto CryptoKey", words: "subtle", needs: ["crypto", "TextEncoder"] },
  "http/fetch/index.ts": { names: "fetch Headers Request Response", needs: ["URL", "FormData", "crypto"] },
  "web/web-socket.ts": { names: "WebSocket" },
  "web/absent.ts": { lacks: "Intl WebAssembly EventSource XMLHttpRequest Worker caches localStorage" },
  "node/global.ts": { names: "global" },
  "node/buffer-class.ts": { names: "Buffer" },
  "node/process.ts": { names: "process" },
};

/** The module that installs the features. */
export const GLOBALS = "torpor-globals";
const MARK = "__torporGlobal_";
/** A name as a member, as a string, or as a key: `self.URL`, `"URL" in self`, `const { URL: Url } = self`. */
const MENTION = /(?<!\.)\.\s*(\w+)|["'`]([\w-]+)(?=["'`])|[{,]\s*(\w+)(?=\s*[:,}=])/g;

/** @param {string | undefined} list */
const split = (list) => list?.split(/\s+/) ?? [];

/** Options of esbuild that mark each use of a global as a free name, for `featuresOf`. */
export const marks = Object.fromEntries(
  Object.values(FEATURES).flatMap(({ names, lacks }) =>
    [...split(names), ...split(lacks)].map((name) => [name, MARK + name]),
  ),
);

/**
 * The files of the features that some code calls for, in order.
 * @param {string} code A bundle that was made with `marks`, and has esbuild's comment before each file.
 */
export function featuresOf(code) {
  const wanted = new Set(Array.from(code.matchAll(new RegExp(`${MARK}(\\w+)`, "g")), ([, name]) => name));
  // Any object could be `globalThis` by another name. The SDK's own code uses only free names.
  const [, ...parts] = code.split(/^\/\/ (.*)\n/m);
  const foreign = parts.filter((_, at) => at % 2 === 1 && !isSdkSource(resolve(APP, parts[at - 1] ?? ""))).join("");
  for (const [, member, string, key] of foreign.matchAll(MENTION)) wanted.add(member ?? string ?? key);
  // esbuild's helpers for `async` have no marks.
  if (/\bPromise[.(]/.test(code)) wanted.add("Promise");
  const files = [];
  for (const [file, { names, words, lacks, pattern, needs = [] }] of Object.entries(FEATURES).reverse()) {
    const isMentioned = [names, words, lacks].flatMap(split).some((name) => wanted.has(name));
    if (!isMentioned && !pattern?.test(foreign)) continue;
    files.unshift(file);
    for (const name of ["Promise", ...needs]) wanted.add(name);
  }
  return files;
}

/**
 * Makes `GLOBALS` install these features. Each has a module of its own, and so is in place before the next loads.
 * @param {PluginBuild} build
 * @param {string[]} files
 */
export function provideGlobals(build, files) {
  const resolveDir = join(SDK, "src");
  build.onResolve({ filter: new RegExp(`^${GLOBALS}`) }, ({ path }) => ({ path, namespace: "sdk" }));
  build.onLoad({ filter: new RegExp(`^${GLOBALS}`), namespace: "sdk" }, ({ path }) => {
    if (path === GLOBALS) return { contents: files.map((file) => `import "${GLOBALS}/${file}";`).join("") };
    const file = path.slice(GLOBALS.length + 1);
    const names = split(FEATURES[file]?.names).join();
    if (!names) return { contents: `import "./${file}";`, resolveDir };
    const imports = `import { ${names} } from "./${file}"; import { install } from "./platform/install.ts";`;
    return { contents: `${imports} install({ ${names} });`, resolveDir };
  });
}
