// Where things are, and how the build reports.

import { createHash, randomUUID } from "node:crypto";
import { mkdirSync, readFileSync, realpathSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join, relative, resolve, sep } from "node:path";
import { fileURLToPath } from "node:url";

export const SDK = realpathSync(fileURLToPath(new URL("..", import.meta.url)));
export const APP = realpathSync(".");
export const ENTRY = join(APP, "src", "index.ts");
/** The app's page for browsers, if it has one, and where that goes once it is bundled. */
export const PAGE = join(APP, "page", "index.html");
export const BUILT_PAGE = join(APP, "build", "page", "index.html");
/** The build's own files. npm leaves a folder alone whose name starts with a dot. */
export const STATE = join(APP, "node_modules", ".torpor");

/** A failure whose message is all that the author needs. */
export class BuildError extends Error {}

/** @param {string} line */
export function say(line) {
  process.stderr.write(`${line}\n`);
}

/**
 * A path as the author knows it.
 * @param {string} path
 */
export function shown(path) {
  return relative(APP, path).replaceAll(sep, "/");
}

/** @param {string} path */
export function isSdkSource(path) {
  return resolve(path).startsWith(join(SDK, "src") + sep);
}

/**
 * A file's bytes, unless there is no such file.
 * @param {string} path
 */
export function contentOf(path) {
  try {
    return readFileSync(path);
  } catch (error) {
    if (/** @type {NodeJS.ErrnoException} */ (error).code === "ENOENT") return undefined;
    throw error;
  }
}

/** @param {(string | Uint8Array | undefined)[]} parts */
export function digest(...parts) {
  const hash = createHash("sha256");
  for (const part of parts) hash.update(`${part?.length}:`).update(part ?? "");
  return hash.digest("hex").slice(0, 16);
}

/**
 * Writes a file so that no reader sees a part of it.
 * @param {string} path
 * @param {string | Uint8Array} content
 */
export function writeWhole(path, content) {
  const draft = join(dirname(path), `.${randomUUID()}`);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(draft, content);
  renameSync(draft, path);
}
