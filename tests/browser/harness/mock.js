// A model with OpenAI's chat completions, and a target for requests, on loopback.

import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { eventually } from "./server.js";

/** A turn is what the model says, or the arguments of its tool calls by tool. @typedef {string | Dictation | Record<string, unknown>} Turn */

/** At the examples' prices, each answer costs $0.0018. */
const USAGE = { prompt_tokens: 8000, completion_tokens: 1000 };

/** @param {unknown} chunk */
const eventOf = (chunk) => `data: ${JSON.stringify(chunk)}\n\n`;

/** A turn whose text the test gives piece by piece. If the model is asked again, it goes to the new request. */
export class Dictation {
  /** How often the model was asked for this turn. */
  requests = 0;
  /** The response that is open. @type {import("node:http").ServerResponse | undefined} */
  #response;

  get isOpen() {
    return this.#response !== undefined;
  }

  /** @param {import("node:http").ServerResponse} response */
  begin(response) {
    this.requests++;
    this.#response = response;
    response.on("close", () => {
      if (this.#response === response) this.#response = undefined;
    });
  }

  /** @param {string} content */
  async say(content) {
    const response = await eventually(async () => this.#response);
    response.write(eventOf({ choices: [{ index: 0, delta: { content } }] }));
  }

  /** @param {string} content The last piece. */
  async end(content) {
    await this.say(content);
    const last = { choices: [{ index: 0, delta: {}, finish_reason: "stop" }], usage: USAGE };
    this.#response?.end(`${eventOf(last)}data: [DONE]\n\n`);
  }
}

export class Mock {
  /** The paths that are answered with 400. Any other that is not the model's gets 200. @type {Set<string>} */
  refused = new Set();
  /** The paths of the requests that came. @type {string[]} */
  seen = [];
  /** What the model was last sent. @type {{role: string, content: string}[]} */
  lastMessages = [];
  url = "";
  /** @type {Map<string, (Turn | Promise<Turn>)[]>} */
  #scripts = new Map();
  #server = createServer(async (request, response) => {
    const [path, body] = [request.url ?? "", await text(request)];
    this.seen.push(path);
    if (this.refused.has(path)) return response.writeHead(400).end("{}");
    if (!path.startsWith("/model/")) return response.end("{}");
    const { messages } = JSON.parse(body);
    this.lastMessages = messages;
    const answer = await this.#answer(messages);
    response.writeHead(200, { "Content-Type": "text/event-stream" });
    return answer instanceof Dictation ? answer.begin(response) : response.end(`${eventOf(answer)}data: [DONE]\n\n`);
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
    if (turn instanceof Dictation) return turn;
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
