// What the app's HTTP handler can reach.

import { TorporError } from "../error.js";
import * as host from "../host.js";
import { encode, parse } from "../json.js";
import { bigMs, ms, optional, refuseUnknown, text } from "../lower.js";
import { type ActorClass, classOf } from "../registry.js";
import type { Starter } from "../remote.js";
import type { RunHandle } from "../run/handle.js";
import { AppScope } from "../scope.js";
import { type ChatOptions, serveChat } from "./chat.js";
import type { Approval, FeedOptions, IssuedToken, RunState, SocketOptions, TokenOptions, User } from "./types.js";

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
  /** Empty. Frameworks' types ask for it. */
  readonly props: object;
}

function idOf(run: RunHandle | string): string {
  return text(typeof run === "string" ? run : run.id);
}

function handOver(handover: string): Response {
  return new Response(null, { headers: { "torpor-handover": handover } });
}

/**
 * The second argument of a handler, which Hono calls `c.env`. Each call blocks until its effect is durable.
 *
 * It acts for the request's user, and reaches only that user's runs and approvals. It can reach any actor, so name
 * a user's actor by `user.id`, and never by what the client sent.
 */
export class Web extends AppScope {
  /** The client's IP address. */
  get clientAddress(): string {
    return this.info.client_address;
  }

  /** The user whose token came with the request. The host has verified it against the manifest's `[users]`. */
  get user(): User | undefined {
    const json = host.web.user();
    return json === null ? undefined : parse(json);
  }

  /** That user. Without one it throws `unauthorized`, which the client gets as a 401. */
  requireUser(): User {
    const { user } = this;
    if (user) return user;
    throw new TorporError("unauthorized", "sign in first, and send the token as `Authorization: Bearer TOKEN`");
  }

  /** Signs a token; by default for a new user. The manifest needs a table under `[users]` with `own = true`. */
  issueToken(options: TokenOptions = {}): IssuedToken {
    refuseUnknown(options, ["subject", "claims", "lifetimeMs", "issuer"]);
    const { subject, claims, lifetimeMs, issuer } = options;
    const lifetime = optional(lifetimeMs, ms) ?? undefined;
    return parse(host.web.issueToken(encode({ subject, claims, lifetime_ms: lifetime, issuer })));
  }

  /** A run as it is now. With `waitMs`, it first waits up to that long for the run to end. */
  getRun<T = unknown>(run: RunHandle<T> | string, options: { waitMs?: number } = {}): RunState<T> {
    refuseUnknown(options, ["waitMs"]);
    const state = parse<RunState<T>>(host.web.getRun(idOf(run), bigMs(options.waitMs ?? 0)));
    if (typeof run !== "string" && state.status === "completed") state.output = run.resultOf(state);
    return state;
  }

  /** The approvals that wait for the user's decision: all, or those of one run. A top run's include its children's. */
  approvals(run?: RunHandle | string): Approval[] {
    return parse(host.web.listApprovals(optional(run, idOf)));
  }

  /** Approves one of those. */
  approve(id: string, comment?: string): void {
    host.web.decideApproval(text(id), true, optional(comment, text));
  }

  /** Rejects one of those. */
  reject(id: string, comment?: string): void {
    host.web.decideApproval(text(id), false, optional(comment, text));
  }

  /** The response that connects the client to an actor's WebSocket. The connection then holds no instance. */
  handOverToSocket(type: ActorClass | string, name: string, options: SocketOptions = {}): Response {
    refuseUnknown(options, ["parameters", "claims"]);
    const to = { className: typeof type === "string" ? text(type) : classOf(type).name, name: text(name) };
    return handOver(host.web.handOverToSocket(to, encode(options.parameters ?? {}), optional(options.claims, encode)));
  }

  /** The response that streams a run's feed. The connection then holds no instance. */
  handOverToFeed(run: RunHandle | string, options: FeedOptions = {}): Response {
    refuseUnknown(options, ["format", "after", "hide", "threadId", "runId"]);
    const { format, after, hide, threadId, runId } = options;
    const wire = encode({ format, after, hide: hide?.join(), thread_id: threadId, run_id: runId });
    return handOver(host.web.handOverToFeed(idOf(run), wire));
  }

  /**
   * Serves any request of the AI SDK's `useChat`, or of an AG-UI client: `web.chat(request, Agent, user.id, "reply")`.
   *
   * The actor keeps the history. Each message starts one run of `handler`, which takes `conversation`, once the
   * messages before it have been answered.
   */
  chat<C extends ActorClass>(
    request: Request,
    type: C,
    name: string,
    handler: keyof Starter<C> & string,
    options: ChatOptions = {},
  ): Promise<Response> {
    return serveChat(request, classOf(type), name, handler, options);
  }
}
