// Runs the `torpor` binary: to build an app, and as a test's server.

import { spawn } from "node:child_process";
import { statSync } from "node:fs";
import { resolve } from "node:path";
import { createInterface } from "node:readline";

/** @param {string[]} args */
function start(args) {
  const child = spawn(process.env.TORPOR_BIN || "torpor", args);
  let log = "";
  child.stderr.setEncoding("utf8").on("data", (text) => {
    log += text;
  });
  child.on("error", ({ message }) => {
    log += `${message}; put \`torpor\` on the PATH`;
  });
  /** @type {Promise<number | null>} */
  const closed = new Promise((done) => child.on("close", done));
  return { child, closed, log: () => log };
}

/** @param {string} app A folder, or a pack, which is built already. */
export async function build(app) {
  if (statSync(app, { throwIfNoEntry: false })?.isFile()) return;
  const { child, closed, log } = start(["build", resolve(app)]);
  child.stdout.resume();
  if ((await closed) !== 0) throw new Error(`\`torpor build\` failed:\n${log()}`);
}

/** @type {Map<string, Promise<void>>} */
const builds = new Map();

/**
 * Builds an app unless this process has done so. A build that failed is tried again.
 * @param {string} app
 */
export function buildOnce(app) {
  const folder = resolve(app);
  let built = builds.get(folder);
  if (!built) {
    built = build(folder);
    built.catch(() => builds.delete(folder));
    builds.set(folder, built);
  }
  return built;
}

/**
 * Starts `torpor test-server`. It ends when its input does, and so with this process at the latest.
 * @param {string[]} flags
 */
export async function startServer(flags) {
  const { child, closed, log } = start(["test-server", ...flags]);
  /** @type {string} */
  const line = await new Promise((done, fail) => {
    createInterface({ input: child.stdout }).once("line", done);
    closed.then(() => fail(new Error(`\`torpor test-server\` did not start:\n${log()}`)));
  });
  /** @type {{ url: string, web: string, control: string }} */
  const urls = JSON.parse(line);
  // A server that a test forgets to stop must not keep the tests from ending.
  const pipes = /** @type {import("node:net").Socket[]} */ ([child.stdin, child.stdout, child.stderr]);
  const handles = [child, ...pipes];
  for (const handle of handles) handle.unref();
  async function stop() {
    for (const handle of handles) handle.ref();
    child.stdin.destroy();
    await closed;
  }
  return { ...urls, log, stop };
}
