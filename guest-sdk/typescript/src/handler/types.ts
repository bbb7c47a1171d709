// What an HTTP handler gives to the host, and gets from it. The host's JSON keeps its own names.

/** An end user, by a token that the host has verified. */
export interface User {
  /** `ISSUER:SUBJECT`, which no other user of the app has. */
  id: string;
  /** The name of its table under `[users]`. */
  issuer: string;
  /** The token's `sub`. */
  subject: string;
  /** All of the token's claims. */
  claims: Record<string, unknown>;
  /** When the token expires, in RFC 3339. */
  expires_at: string;
}

/** What a token is to say. */
export interface TokenOptions {
  /** Whose it is; by default a random one. */
  subject?: string;
  /** Further claims. */
  claims?: Record<string, unknown>;
  /** By default 30 days. */
  lifetimeMs?: number;
  /** The table under `[users]`, if several have `own = true`. */
  issuer?: string;
}

/** A token that the app has signed. */
export interface IssuedToken {
  /** What the client is to send as a bearer token. */
  token: string;
  /** The id of its user. */
  user: string;
  /** When it expires, in RFC 3339. */
  expires_at: string;
  /** A value for `Set-Cookie`, if the table names a `cookie`. */
  cookie: string | null;
}

/** A run whose result is a `T`. Its `error` can have a traceback, so show a client only the `code`. */
export type RunState<T = unknown> = { id: string; class: string; name: string; handler: string } & (
  | { status: "completed"; output: T; error: null }
  | {
      status: "pending" | "running" | "suspended" | "retrying" | "failed" | "timed_out" | "cancelled";
      output: unknown;
      error: { code: string; message: string } | null;
    }
);

/** A question to the user, for which a run waits. */
export interface Approval {
  /** What `approve` and `reject` take. */
  id: string;
  /** The id of the run that asks. */
  run: string;
  /** The question. */
  reason: string;
  /** What would be done; for a tool, `{ tool, arguments }`. */
  subject: unknown;
  /** When it counts as rejected, in RFC 3339. */
  deadline: string | null;
}

/** How a client is connected to an actor. */
export interface SocketOptions {
  /** The arguments of the actor's `@onOpen` method. */
  parameters?: Record<string, unknown>;
  /** The socket's `claims`; by default the user's. */
  claims?: Record<string, unknown>;
}

/** How a run's feed is sent. */
export interface FeedOptions {
  /** Torpor's own events, which is the default, the AI SDK's UI message stream, or AG-UI. */
  format?: "torpor" | "ai-sdk" | "ag-ui";
  /** The position after which to go on; by default the request's `Last-Event-ID`. */
  after?: string | undefined;
  /** What the client is not to see. */
  hide?: readonly ("text" | "reasoning" | "tools" | "children" | `model:${string}`)[];
  /** For AG-UI, the client's id of the thread. */
  threadId?: string;
  /** For AG-UI, the client's id of the run. */
  runId?: string;
}
