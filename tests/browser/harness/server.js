// A real server with the examples, and requests to it.

import { execFileSync, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../../..", import.meta.url));
/** Only a test that fails waits this long, so it can suit a loaded machine. */
export const TIMEOUT_MS = 60_000;

export const BINARY = resolve(ROOT, process.env.TORPOR_BIN ?? "target/suites/torpor");
const EXAMPLES = ["assistant", "chat", "orders", "pipeline", "refunds", "sessions"].map((name) => `examples/${name}`);

/** Polls until `probe` gives something, and returns that. @template T @param {() => Promise<T>} probe */
export async function eventually(probe) {
  for (const deadline = Date.now() + TIMEOUT_MS; Date.now() < deadline; await sleep(25)) {
    const value = await probe();
    if (value) return value;
  }
  throw new Error(`still not so after ${TIMEOUT_MS} ms: ${probe}`);
}

export class Server {
  token = randomUUID();
  url = "http://127.0.0.1:0";
  /** Where the apps' own routes are. */
  webUrl = "http://127.0.0.1:0";
  /** @type {string[]} */
  #options = [];
  /** @type {Record<string, string>} */
  #vars = {};
  /** Each app's folder, by its name. @type {Map<string, string>} */
  #folders = new Map();
  #data = mkdtempSync(join(tmpdir(), "torpor-browser-"));
  /** @type {import("node:child_process").ChildProcess | undefined} */
  #process;

  /** @param {string} mockUrl All that the examples reach. @param {string[]} [folders] Those of the apps to serve. */
  async start(mockUrl, folders = EXAMPLES) {
    const apps = folders.map((folder) => join(ROOT, folder));
    this.#folders = new Map(apps.map((app) => [basename(app), app]));
    this.#vars = { model_url: `${mockUrl}/model`, provider_url: `${mockUrl}/pay`, target_url: `${mockUrl}/pages` };
    const vars = this.#varsOf([...this.#folders.keys()].map((app) => this.#manifest(app)).join("\n"));
    for (const app of apps) execFileSync(BINARY, ["build", app], { stdio: "pipe" });
    this.#options = [
      ...apps.map((app) => `--app=${app}`),
      ...Object.entries(vars).map(([name, value]) => `--var=${name}=${value}`),
    ];
    await this.restart();
  }

  /** Starts it again after `kill`, on the same ports and data. */
  async restart() {
    const addresses = [`--listen=${new URL(this.url).host}`, `--web-listen=${new URL(this.webUrl).host}`];
    const env = { TORPOR_CODE_CACHE: join(ROOT, "target/code-cache"), ...process.env, TORPOR_ADMIN_TOKEN: this.token };
    const child = spawn(BINARY, ["serve", `--data=${this.#data}`, ...addresses, ...this.#options], { env });
    this.#process = child;
    let log = "";
    child.stderr.on("data", (chunk) => {
      log += chunk;
    });
    for await (const line of createInterface(child.stdout)) {
      if (line.startsWith("Web on ")) this.webUrl = `http://127.0.0.1:${line.split(":").at(-1)}`;
      if (!line.startsWith("Listening on ")) continue;
      this.url = `http://127.0.0.1:${line.split(":").at(-1)}`;
      return;
    }
    throw new Error(`the server did not start:\n${log}`);
  }

  async kill() {
    if (this.#process?.kill("SIGKILL")) await once(this.#process, "exit");
  }

  async stop() {
    await this.kill();
    rmSync(this.#data, { recursive: true, force: true });
  }

  /** Sends JSON to a path under /v1/apps as the admin. @param {string} method @param {string} path @param {unknown} [body] */
  async request(method, path, body) {
    const headers = { Authorization: `Bearer ${this.token}` };
    const response = await fetch(`${this.url}/v1/apps/${path}`, { method, headers, body: JSON.stringify(body) });
    const answer = JSON.parse((await response.text()) || "null");
    if (!response.ok) throw new Error(`${answer.code}: ${answer.detail}`);
    return answer;
  }

  /** @param {string} path */
  get(path) {
    return this.request("GET", path);
  }

  /** @param {string} path @param {unknown} [body] */
  post(path, body) {
    return this.request("POST", path, body);
  }

  /** The run, once it is as wanted; by default, ended. @param {string} app @param {string} id @param {(run: Wire.RunInfo) => unknown} [holds] */
  runOnce(app, id, holds = (run) => run.outcome) {
    return eventually(async () => {
      /** @type {Wire.RunInfo} */
      const run = await this.get(`${app}/runs/${id}`);
      return holds(run) ? run : null;
    });
  }

  /** @param {string} app @param {string} principal @param {{role: string, class?: string}} grant @returns {Promise<{id: string, token: string}>} */
  makeToken(app, principal, grant) {
    return this.post(`${app}/tokens`, { principal, grants: [grant] });
  }

  /** Deploys an example again, with a changed manifest. @param {string} app @param {(manifest: string) => string} edit */
  async redeploy(app, edit) {
    const [{ components }] = (await this.get(`${app}/versions`)).items;
    const manifest = edit(this.#manifest(app));
    await this.post(`${app}/versions`, { manifest, components, vars: this.#varsOf(manifest) });
  }

  /** @param {string} app */
  #manifest(app) {
    return readFileSync(join(this.#folders.get(app) ?? "", "torpor.toml"), "utf8");
  }

  /** The variables that a manifest declares. @param {string} manifest */
  #varsOf(manifest) {
    return Object.fromEntries(Object.entries(this.#vars).filter(([name]) => manifest.includes(`\n${name} =`)));
  }
}
