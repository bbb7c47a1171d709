// What the client of the app's handler is told of something that was thrown.

import { Raised, TorporError } from "../error.js";
import { console } from "../platform/console.js";

const STATUSES: Record<string, number> = {
  invalid_request: 400,
  invalid_arguments: 400,
  unauthorized: 401,
  forbidden: 403,
  not_found: 404,
  conflict: 409,
  limit_exceeded: 413,
  idempotency_mismatch: 422,
  overloaded: 429,
  max_parallel_runs_exceeded: 429,
  quota_exceeded: 429,
  halted: 503,
  unavailable: 503,
  timeout: 504,
};

const TITLES: Record<number, string> = {
  400: "Bad Request",
  401: "Unauthorized",
  403: "Forbidden",
  404: "Not Found",
  409: "Conflict",
  413: "Content Too Large",
  422: "Unprocessable Content",
  429: "Too Many Requests",
  500: "Internal Server Error",
  503: "Service Unavailable",
  504: "Gateway Timeout",
};

function problem(status: number, code: string, detail?: string): Response {
  const title = TITLES[status];
  const headers = new Headers({ "content-type": "application/problem+json" });
  if (status === 401) headers.set("www-authenticate", "Bearer");
  const document = { type: "about:blank", title, status, code, detail: detail ?? title };
  return new Response(JSON.stringify(document), { status, headers });
}

/**
 * The response to an error that the handler does not catch: a problem document with `status`, `code` and `detail`.
 * Give it to a framework that catches errors itself, as in Hono's `app.onError(errorResponse)`.
 *
 * The client sees the message of a `TorporError` that the handler made, or that is about what it sent. Anything
 * else goes only to the app's log.
 */
export function errorResponse(thrown: unknown): Response {
  const error = thrown instanceof TorporError ? thrown : undefined;
  const known = error && Object.hasOwn(STATUSES, error.code) ? STATUSES[error.code] : undefined;
  const isOwn = error !== undefined && !(error instanceof Raised);
  const status = known ?? (isOwn ? 422 : 500);
  if (error && (isOwn || status === 400 || status === 401)) return problem(status, error.code, error.message);
  console.error(thrown);
  return problem(status, error?.code ?? "guest_error");
}
