// A client of `torpor test-server`, which has all the logic.

import { resolve } from "node:path";
import { build, buildOnce, startServer } from "./binary.mjs";
import { request } from "./http.mjs";
import { runHandle } from "./run.mjs";
import { webClient } from "./web.mjs";

/** @import { ServeOptions, TestServer } from "../testing.mjs" */

const OPTIONS = ["app", "build", "vars", "secrets", "clock", "models"];

/** @param {ServeOptions} options */
function flagsOf({ clock = "real", models }) {
  const flags = models ? ["--scripted"] : [];
  if (clock instanceof Date) return [...flags, `--manual-clock=${clock.toISOString()}`];
  if (clock === "manual") return [...flags, "--manual-clock"];
  if (clock === "real") return flags;
  throw new TypeError('`clock` must be "real", "manual" or the Date at which a manual clock starts');
}

/** @param {string} actor */
function pathOf(actor) {
  const [className, ...name] = actor.split("/");
  if (name.length === 0) throw new TypeError(`write the actor as CLASS/NAME, not "${actor}"`);
  return `actors/${className}/${encodeURIComponent(name.join("/"))}`;
}

/** @param {Record<string, unknown>} members */
function asStrings(members) {
  const given = Object.entries(members).filter(([, value]) => value !== undefined);
  return Object.fromEntries(given.map(([name, value]) => [name, String(value)]));
}

/**
 * @param {ServeOptions} [options]
 * @returns {Promise<TestServer>}
 */
export async function serve(options = {}) {
  // With `models` misspelt, a test would call the real provider.
  const unknown = Object.keys(options).find((name) => !OPTIONS.includes(name));
  if (unknown) throw new TypeError(`\`serve\` has no option \`${unknown}\`; it has ${OPTIONS.join(", ")}`);
  const flags = flagsOf(options);
  if (options.build !== false) await buildOnce(options.app ?? ".");
  const server = clientOf(await startServer(flags), options);
  try {
    await server.deploy();
    for (const [name, value] of Object.entries(options.secrets ?? {})) await server.setSecret(name, value);
    for (const [name, answers] of Object.entries(options.models ?? {})) {
      if (!Array.isArray(answers)) throw new TypeError(`\`models.${name}\` must be an array of answers`);
      await server.model(name).script(...answers);
    }
  } catch (error) {
    await server.stop();
    throw error;
  }
  return server;
}

/**
 * @param {Awaited<ReturnType<typeof startServer>>} child
 * @param {ServeOptions} options
 * @returns {TestServer}
 */
function clientOf(child, options) {
  let path = resolve(options.app ?? ".");
  let vars = options.vars ?? {};
  let appName = "";

  /** @type {(route: string, body?: object) => ReturnType<typeof request>} */
  const control = (route, body = {}) => request("POST", `${child.control}/${route}`, body);
  /** @type {(route: string, body?: object) => Promise<Date>} */
  const timeAfter = async (route, body) => new Date((await control(route, body)).now);
  /** @type {(method: string, path: string, body?: unknown) => ReturnType<typeof request>} */
  const api = (method, path, body) => request(method, `${child.url}/v1/apps/${appName}/${path}`, body);

  /** @type {Omit<TestServer, typeof Symbol.asyncDispose>} */
  const server = {
    url: child.url,
    webUrl: child.web,
    ...webClient(child.web),
    async user(subject, options = {}) {
      const { user, token } = await control("user-token", { subject, ...options });
      return { id: user, token, ...webClient(child.web, token) };
    },
    request: api,
    call: (actor, method, args = {}) => api("POST", `${pathOf(actor)}/call/${method}`, args),
    async send(actor, method, args = {}) {
      await api("POST", `${pathOf(actor)}/send/${method}`, args);
    },
    async start(actor, handler, input = {}, limits = {}) {
      const query = new URLSearchParams(asStrings({ ...limits }));
      const run = await api("POST", `${pathOf(actor)}/runs/${handler}?${query}`, input);
      return server.getRun(run.id);
    },
    async run(actor, handler, input, limits) {
      const run = await server.start(actor, handler, input, limits);
      return /** @type {never} */ (await run.result());
    },
    getRun: (id) => runHandle(id, server, control),
    approvals: async () => (await api("GET", "approvals?limit=1000")).items,
    model: (model) => ({
      async script(...answers) {
        await control("script", { model, answers });
      },
      requests: async ({ atLeast = 0 } = {}) => (await control("requests", { model, at_least: atLeast })).items,
    }),
    now: () => timeAfter("now"),
    advance: (ms) => timeAfter("advance", { ms }),
    jump: (ms) => timeAfter("jump", { ms }),
    async settle() {
      await control("settle");
    },
    async setSecret(name, value) {
      await api("PUT", `secrets/${encodeURIComponent(name)}`, { value });
    },
    async deploy(changes = {}) {
      const next = { path: resolve(changes.app ?? path), vars: asStrings({ ...vars, ...changes.vars }) };
      if (changes.app && options.build !== false) await build(next.path);
      appName = (await control("deploy", next)).app;
      path = next.path;
      vars = next.vars;
    },
    async evict(actor) {
      await control("evict", { actor });
    },
    async restart({ downtimeMs = 0 } = {}) {
      await control("restart", { ms: downtimeMs });
    },
    log: child.log,
    stop: child.stop,
  };
  return Object.assign(server, { [Symbol.asyncDispose]: child.stop });
}
