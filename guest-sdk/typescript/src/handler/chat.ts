// Passes a chat client's request to the host, which knows the protocols.

import * as host from "../host.js";
import { encode } from "../json.js";
import { refuseUnknown, text } from "../lower.js";
import type { Class } from "../registry.js";
import { lowerStartOptions, type StartOptions } from "../remote.js";

/** How the runs that answer are started. */
export interface ChatOptions {
  /** Further arguments of the run's handler, by name. */
  input?: Record<string, unknown>;
  /** Its priority and limits. */
  start?: Omit<StartOptions, "idempotencyKey">;
  /** What the client is not to see, in answers and in the history. */
  hide?: readonly ("reasoning" | "tools" | "children" | `model:${string}`)[];
}

export async function serveChat(
  request: Request,
  known: Class,
  name: string,
  key: string,
  options: ChatOptions,
): Promise<Response> {
  refuseUnknown(options, ["input", "start", "hide"]);
  const [handler] = Object.entries(known.runs).find(([, run]) => run.key === key) ?? [];
  if (!handler) throw new TypeError(`\`${known.type.name}\` has no run \`${key}\`; mark a static method with @runner`);
  const to = { className: known.name, name: text(name) };
  const wire = encode({ ...options, start: options.start && lowerStartOptions(options.start) });
  const { pathname, search } = new URL(request.url);
  const content = await request.text();
  const { status, headers, body } = host.chat.serve(to, handler, request.method, pathname + search, content, wire);
  return new Response(body || null, { status, headers });
}
