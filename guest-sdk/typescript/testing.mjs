// For an app's tests, which run in Node: a server of its own, with the app built and deployed.

import { spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";

/**
 * @typedef {object} TestServer
 * @property {string} url Where it listens. It wants no token.
 * @property {(actor: string, method: string, args?: object) => Promise<unknown>} call
 *   Calls a method of the actor `CLASS/NAME`. An error has the `code` and `status` of the answer.
 * @property {(actor: string, handler: string, input?: object) => Promise<unknown>} run
 *   Starts a run of the actor `CLASS/NAME`, and waits up to a minute for its result.
 * @property {() => Promise<void>} stop Ends the server, and removes its data.
 */

/** A string or a number of JSON. */
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
/** Node.js 20 has no access to the digits of a number, so a bigint passes `JSON` as a string that begins so. */
const MARK = crypto.randomUUID();

/** @param {object} value */
function stringify(value) {
  const json = JSON.stringify(value, (_key, part) => (typeof part === "bigint" ? MARK + part : part));
  return json.replace(new RegExp(`"${MARK}(-?\\d+)"`, "g"), "$1");
}

/**
 * An integer that a number cannot hold is a bigint.
 * @param {string} json
 */
function parse(json) {
  const isLarge = (/** @type {string} */ token) => /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
  const marked = json.replace(TOKEN, (token) => (isLarge(token) ? `"${MARK}${token}"` : token));
  return JSON.parse(marked, (_key, part) =>
    typeof part === "string" && part.startsWith(MARK) ? BigInt(part.slice(MARK.length)) : part,
  );
}

/**
 * @param {string} url
 * @param {object} [body] Makes it a POST.
 */
async function request(url, body) {
  const response = await fetch(url, body && { method: "POST", body: stringify(body) });
  const answer = parse(await response.text());
  if (!response.ok) throw Object.assign(new Error(answer.detail), answer);
  return answer;
}

/**
 * Builds an app and serves it with `torpor dev`, from `TORPOR_BIN` or else the PATH.
 * @param {{ app?: string, vars?: Record<string, string> }} [options] Its folder, and values for its `[vars]`.
 * @returns {Promise<TestServer>}
 */
export async function serve({ app = ".", vars = {} } = {}) {
  const data = mkdtempSync(join(tmpdir(), "torpor-test-"));
  const overrides = Object.entries(vars).map(([name, value]) => `--var=${name}=${value}`);
  const args = ["dev", app, "--listen", "127.0.0.1:0", "--data", data, ...overrides];
  const server = spawn(process.env.TORPOR_BIN || "torpor", args, { stdio: ["ignore", "pipe", "pipe"] });
  let log = "";
  server.stderr.on("data", (chunk) => {
    log += chunk;
  });
  server.on("error", ({ message }) => {
    log += `${message}; put \`torpor\` on the PATH`;
  });
  const kill = () => server.kill();
  process.once("exit", kill);
  const closed = new Promise((resolve) => server.on("close", resolve)).then(() => {
    process.off("exit", kill);
    rmSync(data, { recursive: true, force: true });
  });
  /** @type {string} */
  const url = await new Promise((resolve, reject) => {
    createInterface({ input: server.stdout }).on("line", (line) => {
      const found = /^Listening on (\S+)/.exec(line);
      if (found?.[1]) resolve(found[1]);
    });
    closed.then(() => reject(new Error(`\`torpor dev\` did not start:\n${log}`)));
  });
  const [{ name }] = (await request(`${url}/v1/apps`)).items;
  /** @param {string} actor */
  const route = (actor) => {
    const [className, ...rest] = actor.split("/");
    return `${url}/v1/apps/${name}/actors/${className}/${encodeURIComponent(rest.join("/"))}`;
  };
  return {
    url,
    call: (actor, method, args = {}) => request(`${route(actor)}/call/${method}`, args),
    async run(actor, handler, input = {}) {
      const run = await request(`${route(actor)}/runs/${handler}?wait=60s`, input);
      if (run.status === "completed") return run.output;
      throw Object.assign(new Error(`the run is ${run.status}`), run.error);
    },
    stop() {
      kill();
      return closed;
    },
  };
}
