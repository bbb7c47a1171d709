// What the tests share.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

export const SDK = fileURLToPath(new URL("..", import.meta.url));
export const ROOT = join(SDK, "../..");
export const TOKEN = "a-token-for-these-tests";

process.env.TORPOR_BIN ||= join(ROOT, "target/suites/torpor");
process.env.TORPOR_TOOLS ||= join(ROOT, "target/guest-tools");
process.env.TORPOR_CODE_CACHE ||= join(ROOT, "target/code-cache");

/** A new folder with these files, which lasts as long as the process. */
export function folder(files = {}) {
  const path = mkdtempSync(join(tmpdir(), "torpor-sdk-"));
  process.once("exit", () => rmSync(path, { recursive: true, force: true }));
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(join(path, name), text);
  }
  return path;
}

/** Runs a command, and gives whether it succeeded and all that it printed. */
export function execute(cwd, command, args, variables = {}) {
  // With that variable, a nested `node --test` would run nothing.
  const env = { ...process.env, NODE_TEST_CONTEXT: undefined, ...variables };
  return new Promise((resolve) => {
    execFile(command, args, { cwd, env }, (error, stdout, stderr) => resolve({ ok: !error, text: stdout + stderr }));
  });
}

export function build(app, { sdk = SDK, variables } = {}) {
  return execute(app, process.execPath, [join(sdk, "build.mjs"), "build/app.wasm"], variables);
}

export async function built(app, options) {
  const { ok, text } = await build(app, options);
  if (!ok) throw new Error(text);
  return app;
}

/** `torpor serve`, which can be killed and started again on the same port and data. */
export class Server {
  url = "http://127.0.0.1:0";
  #data = folder();
  #process;

  async start(...args) {
    const listen = new URL(this.url).host;
    this.#process = spawn(process.env.TORPOR_BIN, ["serve", "--data", this.#data, "--listen", listen, ...args], {
      env: { ...process.env, TORPOR_ADMIN_TOKEN: TOKEN },
    });
    const log = this.#process.stderr.toArray();
    await once(this.#process, "spawn");
    for await (const line of createInterface({ input: this.#process.stdout })) {
      if (!line.startsWith("Listening on ")) continue;
      this.url = line.split(" ")[2];
      return this;
    }
    throw new Error(`the server did not start:\n${(await log).join("")}`);
  }

  async kill() {
    if (this.#process?.kill("SIGKILL")) await once(this.#process, "exit");
  }
}

/** An HTTP server on loopback. Its handler also gets each request's body. */
export async function listen(handle) {
  const server = createServer(async (request, response) => {
    const chunks = await request.toArray().catch(() => []);
    await handle(request, response, Buffer.concat(chunks));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => server.close().closeAllConnections();
  return { url: `http://127.0.0.1:${server.address().port}`, close };
}
