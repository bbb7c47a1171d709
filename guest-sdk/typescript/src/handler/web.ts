// What the app's HTTP handler can reach.

import { AppScope } from "../scope.js";

/** The type of the default export of src/index.ts, which answers the requests to the app's own routes. */
export interface Handler {
  fetch(request: Request, web: Web, ctx: ExecutionContext): Response | Promise<Response>;
}

/** The third argument of a handler, as on Cloudflare Workers. */
export interface ExecutionContext {
  /** Keeps the handler going after its response, within its limits, until `promise` settles. A crash ends that. */
  waitUntil(promise: Promise<unknown>): void;
  /** Does nothing, since there is no other server to pass a request to. */
  passThroughOnException(): void;
}

/** The second argument of a handler, which Hono calls `c.env`. Each call takes effect at once, and blocks. */
export class Web extends AppScope {
  /** The client's IP address. */
  get clientAddress(): string {
    return this.info.client_address;
  }
}
