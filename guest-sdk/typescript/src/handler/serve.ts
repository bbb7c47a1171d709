// The export `wasi:http/incoming-handler`, which the build adds to an app that has `export default { fetch }`.

import { Response } from "../http/fetch/response.js";
import { console } from "../platform/console.js";
import { settle } from "../platform/loop.js";
import type * as wasi from "../wasi.js";
import { errorResponse } from "./errors.js";
import { IncomingRequest } from "./request.js";
import { Reply } from "./response.js";
import { type ExecutionContext, type Handler, Web } from "./web.js";

/** `waitUntil` adds to `background`. It needs no `this`, since Workers' code passes it around. */
function executionContext(background: Promise<unknown>[]): ExecutionContext {
  return {
    props: {},
    waitUntil(promise) {
      background.push(Promise.resolve(promise).catch((thrown) => console.error(thrown)));
    },
    passThroughOnException() {},
  };
}

/** Resolves once all the work is done, with any that this adds. */
function finish(background: Promise<unknown>[]): Promise<unknown> | undefined {
  return background.shift()?.then(() => finish(background));
}

/** One request, from its arrival until its response has been sent and its background work is done. */
class Visit {
  readonly #request: IncomingRequest;
  readonly #reply: Reply;
  /** The work that the handler has asked to finish after its response. */
  readonly #background: Promise<unknown>[] = [];

  constructor(request: wasi.IncomingRequest, out: wasi.ResponseOutparam) {
    this.#request = new IncomingRequest(request);
    this.#reply = new Reply(out);
  }

  /** Blocks until it is over. It leaves no WASI resource behind, since the instance serves further requests. */
  run(handler: Handler): void {
    try {
      settle(() => this.#ask(handler));
    } catch (thrown) {
      // A throw in a timer, a rejection that nothing handled, or a promise that nothing is left to resolve.
      if (this.#reply.hasBegun) console.error(thrown);
      else settle(() => this.#send(errorResponse(thrown)));
    } finally {
      this.#reply.close();
      this.#request.close();
    }
  }

  #ask(handler: Handler): unknown {
    let answer: unknown;
    try {
      const request = this.#request.toRequest() as unknown as globalThis.Request;
      answer = handler.fetch(request, new Web(), executionContext(this.#background));
    } catch (thrown) {
      answer = errorResponse(thrown);
    }
    if (answer instanceof Response) return this.#answer(answer);
    return Promise.resolve(answer).then(
      (response) => this.#answer(response),
      (thrown) => this.#answer(errorResponse(thrown)),
    );
  }

  #answer(response: unknown): Promise<unknown> | undefined {
    const sending = this.#send(response);
    if (!sending) return finish(this.#background);
    return sending.then((isWhole) => {
      if (!isWhole) this.#request.abort();
      return finish(this.#background);
    });
  }

  #send(response: unknown): Promise<boolean> | undefined {
    if (response instanceof Response) return this.#reply.send(response);
    throw new TypeError(`the handler must return a Response, and returned a value of type ${typeof response}`);
  }
}

export function serve(handler: Handler): { handle(request: wasi.IncomingRequest, out: wasi.ResponseOutparam): void } {
  if (typeof handler?.fetch !== "function") {
    throw new Error("the default export of src/index.ts has no function `fetch`; write `export default { fetch }`");
  }
  return { handle: (request, out) => new Visit(request, out).run(handler) };
}
