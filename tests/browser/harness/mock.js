// A model with OpenAI's chat completions, and a target for requests, on loopback.

import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

/** A turn is what the model says, or the arguments of its tool calls by tool. @typedef {string | Record<string, unknown>} Turn */

/** At the examples' prices, each answer costs $0.0018. */
const USAGE = { prompt_tokens: 8000, completion_tokens: 1000 };

export class Mock {
  /** The paths that are answered with 400. Any other that is not the model's gets 200. @type {Set<string>} */
  refused = new Set();
  /** The paths of the requests that came. @type {string[]} */
  seen = [];
  url = "";
  /** @type {Map<string, (Turn | Promise<Turn>)[]>} */
  #scripts = new Map();
  #server = createServer(async (request, response) => {
    const [path, body] = [request.url ?? "", await text(request)];
    this.seen.push(path);
    if (!path.startsWith("/model/")) return response.writeHead(this.refused.has(path) ? 400 : 200).end("{}");
    const event = JSON.stringify(await this.#answer(JSON.parse(body).messages));
    return response.writeHead(200, { "Content-Type": "text/event-stream" }).end(`data: ${event}\n\ndata: [DONE]\n\n`);
  });

  async start() {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    this.url = `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (this.#server.address()).port}`;
  }

  stop() {
    this.#server.closeAllConnections();
    this.#server.close();
  }

  /**
   * Sets the model's turns for a prompt, and returns the prompt. A promise holds its turn back. To a prompt without
   * a script, the model answers as the assessor of a refund.
   * @param {string} prompt @param {(Turn | Promise<Turn>)[]} turns
   */
  script(prompt, ...turns) {
    this.#scripts.set(prompt, turns);
    return prompt;
  }

  /** @param {{role: string, content: string}[]} messages */
  async #answer(messages) {
    const number = messages.filter(({ role }) => role === "assistant").length;
    const turns = this.#scripts.get(messages.find(({ role }) => role === "user")?.content ?? "");
    const turn = (await turns?.[number]) ?? JSON.stringify({ fair: true, note: "The reason fits the order." });
    if (typeof turn === "string") {
      return { choices: [{ index: 0, delta: { content: turn }, finish_reason: "stop" }], usage: USAGE };
    }
    const calls = Object.entries(turn).map(([name, value], index) => ({
      index,
      id: `call-${number}-${index}`,
      type: "function",
      function: { name, arguments: JSON.stringify(value) },
    }));
    return { choices: [{ index: 0, delta: { tool_calls: calls }, finish_reason: "tool_calls" }], usage: USAGE };
  }
}

/** A turn that the model holds back until `release` is called. @param {Turn} turn */
export function held(turn) {
  let release = () => {};
  /** @type {Promise<Turn>} */
  const promise = new Promise((resolve) => {
    release = () => resolve(turn);
  });
  return { turn: promise, release };
}
