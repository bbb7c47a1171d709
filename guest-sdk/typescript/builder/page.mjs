// Bundles the app's page for browsers: page/index.html, and all that it refers to, into build/page.

/** @import { Metafile, Plugin } from "esbuild" */

import { existsSync, readdirSync, rmSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { explain } from "./bundle.mjs";
import { APP, BUILT_PAGE, BuildError, PAGE, shown, writeWhole } from "./files.mjs";
import { readInput } from "./stamp.mjs";
import { esbuild } from "./tools.mjs";

/** Each file here has a hash of its content in its name. */
const ASSETS = join(dirname(BUILT_PAGE), "assets");
const ASSETS_URL = "/assets";
/** A comment, which is skipped, or a tag that refers to a file by a path that starts with `./`. */
const REFERENCE = /<!--[\s\S]*?-->|(<(?:script|link|img)\b[^>]*?\s(?:src|href)=["'])(\.\/[^"']+)/g;
const MEDIA = "svg png jpg jpeg gif webp avif ico woff woff2 ttf otf webmanifest".split(" ");

/** @type {Plugin} */
const noteInputs = {
  name: "inputs",
  setup(build) {
    build.onLoad({ filter: /./, namespace: "file" }, ({ path }) => void readInput(path));
  },
};

/**
 * @param {string[]} entryPoints
 * @param {"file" | "copy"} mediaLoader With `file`, code that imports such a file gets its URL.
 */
function bundle(entryPoints, mediaLoader) {
  return esbuild
    .build({
      entryPoints,
      absWorkingDir: APP,
      outdir: ASSETS,
      publicPath: ASSETS_URL,
      entryNames: "[name]-[hash]",
      loader: Object.fromEntries(MEDIA.map((extension) => [`.${extension}`, mediaLoader])),
      bundle: true,
      splitting: true,
      minify: true,
      format: "esm",
      target: "es2022",
      jsx: "automatic",
      define: { "process.env.NODE_ENV": '"production"' },
      metafile: true,
      write: false,
      logLevel: "silent",
      plugins: [noteInputs],
    })
    .catch((error) => Promise.reject(error.errors ? explain(error, "the page") : error));
}

/** @param {string} reference */
function sourceOf(reference) {
  const path = resolve(dirname(PAGE), reference);
  if (existsSync(path)) return path;
  throw new BuildError(`${shown(PAGE)} refers to ${reference}, but there is no ${shown(path)}; correct the path`);
}

/** @param {string} output */
function urlOf(output) {
  return `${ASSETS_URL}/${basename(output)}`;
}

/**
 * Makes the page refer to what was built, and to the styles that its scripts import.
 * @param {string} html
 * @param {Metafile["outputs"]} outputs
 */
function rewrite(html, outputs) {
  return html.replace(REFERENCE, (found, start, reference) => {
    if (!reference) return found;
    const source = shown(sourceOf(reference));
    const built = Object.entries(outputs).find(([, { entryPoint }]) => entryPoint === source);
    if (!built) throw new Error(`esbuild made nothing of ${source}`);
    const [output, { cssBundle }] = built;
    const styles = cssBundle ? `<link rel="stylesheet" href="${urlOf(cssBundle)}">` : "";
    return styles + start + urlOf(output);
  });
}

/** @param {string} path */
function isMedia(path) {
  return MEDIA.some((extension) => path.endsWith(`.${extension}`));
}

export async function bundlePage() {
  for (const name of ["package-lock.json", "page/tsconfig.json"]) readInput(join(APP, name));
  const html = readInput(PAGE) ?? "";
  const references = [...html.matchAll(REFERENCE)].flatMap(([, , reference]) => reference ?? []);
  const sources = [...new Set(references.map(sourceOf))];
  const code = await bundle(
    sources.filter((path) => !isMedia(path)),
    "file",
  );
  const media = await bundle(sources.filter(isMedia), "copy");
  const files = [...code.outputFiles, ...media.outputFiles];
  for (const { path, contents } of files) {
    writeWhole(path, contents);
    readInput(path);
  }
  writeWhole(BUILT_PAGE, rewrite(html, { ...code.metafile.outputs, ...media.metafile.outputs }));
  const current = new Set(files.map(({ path }) => basename(path)));
  for (const name of existsSync(ASSETS) ? readdirSync(ASSETS) : []) {
    // A name with a dot first is a draft of another build of this app.
    if (!current.has(name) && !name.startsWith(".")) rmSync(join(ASSETS, name), { force: true });
  }
}
