// The export `wasi:http/incoming-handler`, which the build adds to an app that has `export default { fetch }`.

import { Response } from "../http/fetch/response.js";
import { console } from "../platform/console.js";
import { settle } from "../platform/loop.js";
import type * as wasi from "../wasi.js";
import { errorResponse } from "./errors.js";
import { IncomingRequest } from "./request.js";
import { Reply } from "./response.js";
import { type ExecutionContext, type Handler, Web } from "./web.js";

/** The work that a handler has asked to finish after its response. */
class Background implements ExecutionContext {
  readonly #promises: Promise<unknown>[] = [];

  // A property, since Workers' code passes it around without its object.
  readonly waitUntil = (promise: Promise<unknown>): void => {
    this.#promises.push(Promise.resolve(promise).catch((thrown) => console.error(thrown)));
  };

  passThroughOnException(): void {}

  /** Resolves once all the work is done, with any that this adds. */
  finish(): Promise<unknown> | undefined {
    return this.#promises.shift()?.then(() => this.finish());
  }
}

/** One request, from its arrival until its response has been sent and its background work is done. */
class Visit {
  readonly #request: IncomingRequest;
  readonly #reply: Reply;
  readonly #background = new Background();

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
      answer = handler.fetch(request, new Web(), this.#background);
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
    if (!sending) return this.#background.finish();
    return sending.then((isWhole) => {
      if (!isWhole) this.#request.abort();
      return this.#background.finish();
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
