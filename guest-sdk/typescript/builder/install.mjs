// Installs the build tools and the app's packages, if they are missing or have changed.

import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { dirname, join, relative, resolve } from "node:path";
import { APP, BuildError, contentOf, digest, SDK, STATE, say, writeWhole } from "./files.mjs";

const MANIFESTS = ["package.json", "package-lock.json"];
const WINDOWS = process.platform === "win32";

/**
 * No package's install script runs: a guest can use nothing that one would build.
 * @param {string} command
 * @param {string} cwd
 * @param {string} remedy
 */
function npm(command, cwd, remedy) {
  const quiet = ["--no-audit", "--no-fund", "--no-update-notifier", "--loglevel=error"];
  const args = [command, "--ignore-scripts", "--include=optional", "--prefix=.", ...quiet];
  const { status, error } = spawnSync("npm", args, { cwd, stdio: ["ignore", 2, 2], shell: WINDOWS });
  if (error) throw new BuildError(`cannot run npm (${error.message}); install it, and put it on the PATH`);
  if (status !== 0) throw new BuildError(`\`npm ${command}\` failed; ${remedy}`);
}

/** @param {string} folder */
function manifestsOf(folder) {
  return digest(...MANIFESTS.map((name) => contentOf(join(folder, name))));
}

/** Returns the folder whose `node_modules` has the tools. It appears whole, so builds can race for it. */
export function installTools() {
  const source = join(SDK, "tools");
  const name = `typescript-${process.platform}-${process.arch}-${manifestsOf(source)}`;
  const folder = resolve(process.env.TORPOR_TOOLS || STATE, name);
  if (fs.existsSync(folder)) return folder;
  say("Installing the build tools");
  fs.mkdirSync(dirname(folder), { recursive: true });
  const draft = fs.mkdtempSync(`${folder}-`);
  try {
    for (const file of MANIFESTS) fs.copyFileSync(join(source, file), join(draft, file));
    npm("ci", draft, "check that npm can reach its registry, and build again");
    fs.chmodSync(draft, 0o755);
    fs.renameSync(draft, folder);
  } catch (error) {
    if (!fs.existsSync(folder)) throw error;
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}

/** The packages that the app lists, but for the SDK. */
function dependencies() {
  const text = contentOf(join(APP, "package.json"))?.toString() ?? "{}";
  try {
    const manifest = JSON.parse(text.replace(/^\ufeff/, ""));
    const all = { ...manifest.dependencies, ...manifest.devDependencies };
    return Object.keys(all).filter((name) => name !== "torpor-sdk");
  } catch (error) {
    throw new BuildError(`package.json is not a JSON object (${error}); correct it`);
  }
}

/** Lets editors and `tsc` find the SDK. A copy that npm installed is left as it is. */
function linkSdk() {
  const link = join(APP, "node_modules", "torpor-sdk");
  if (fs.lstatSync(link, { throwIfNoEntry: false })?.isDirectory()) return;
  if (fs.existsSync(link) && fs.realpathSync(link) === SDK) return;
  fs.mkdirSync(dirname(link), { recursive: true });
  fs.rmSync(link, { force: true });
  try {
    fs.symlinkSync(relative(dirname(link), SDK), link, "junction");
  } catch (error) {
    // Another build of this app may have come first.
    if (!fs.existsSync(link)) throw error;
  }
}

export function installPackages() {
  const [wanted, stamp] = [dependencies(), join(STATE, "packages")];
  const present = wanted.every((name) => fs.existsSync(join(APP, "node_modules", name)));
  if (wanted.length > 0 && (!present || contentOf(stamp)?.toString() !== manifestsOf(APP))) {
    say("Installing the app's packages");
    npm("install", APP, "correct the dependencies in package.json, or check that npm can reach its registry");
    writeWhole(stamp, manifestsOf(APP));
  }
  linkSdk();
}
