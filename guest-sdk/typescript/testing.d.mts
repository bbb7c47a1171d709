// For an app's tests, which run in Node: a server of its own, with the app built and deployed.

/// <reference lib="esnext.disposable" />

/**
 * Starts a server with no state, and deploys the app on it. It uses the `torpor` in `TORPOR_BIN`, or else on the PATH.
 * The first call of a process builds the app, if that has changed.
 */
export function serve(options?: ServeOptions): Promise<TestServer>;

export interface ServeOptions {
  /** The app's folder, or a pack; by default the working folder. */
  app?: string;
  /** `false` takes the app as it was last built. */
  build?: boolean;
  /** Values for the manifest's `[vars]`. */
  vars?: Record<string, string>;
  /** Values of secrets, by name. */
  secrets?: Record<string, string>;
  /** A manual clock moves only when the test says so. It starts at the given date, or else at 2030-01-01. */
  clock?: "real" | "manual" | Date;
  /**
   * The answers of the manifest's models, by name. With this option, even if it is empty, no request to any model is
   * sent, and no other request leaves this machine.
   */
  models?: Record<string, readonly Answer[]>;
}

/** An actor is written `CLASS/NAME`. An error has the `code` and the `status` of the server's answer. */
export interface TestServer extends TestClient, AsyncDisposable {
  /** Where its API listens, also after a restart. It wants no token. */
  readonly url: string;
  /** Where the app's own routes are served. */
  readonly webUrl: string;
  /**
   * An end user, whose requests have a valid token. `issuer` is one of the manifest's `[users]`, and is needed only if
   * there are several. No real issuer is asked.
   */
  user(subject: string, options?: { issuer?: string; claims?: Record<string, unknown> }): Promise<TestUser>;
  /** Calls a method. */
  call<T = unknown>(actor: string, method: string, args?: object): Promise<T>;
  /** Sends a message, and does not wait for its handling. */
  send(actor: string, method: string, args?: object): Promise<void>;
  /** Starts a run, and waits for its {@link TestRun.result}. */
  run<T = unknown>(actor: string, handler: string, input?: object, limits?: RunLimits): Promise<T>;
  /** Starts a run, and does not wait. */
  start<T = unknown>(actor: string, handler: string, input?: object, limits?: RunLimits): Promise<TestRun<T>>;
  /** A handle of any run, such as one that an actor or another run has started. */
  getRun<T = unknown>(id: string): TestRun<T>;
  /** The open approvals of all runs. */
  approvals(): Promise<Approval[]>;
  /** Makes any request of the API. `path` is what follows `/v1/apps/APP/`. */
  request<T = unknown>(method: string, path: string, body?: unknown): Promise<T>;
  /** One of the manifest's `[models]`. */
  model(name: string): ScriptedModel;
  /** The time that the app sees. */
  now(): Promise<Date>;
  /** Moves the manual clock, and stops at each moment at which work is due until that is done. Returns the time. */
  advance(ms: number): Promise<Date>;
  /** Moves the manual clock at once, and waits for nothing. Use it to reach the time-out of a model that hangs. */
  jump(ms: number): Promise<Date>;
  /** Waits until all work that is due has been done, and all that it caused. */
  settle(): Promise<void>;
  /** Sets or replaces a secret. */
  setSecret(name: string, value: string): Promise<void>;
  /** Deploys a new version: with changed variables, or from a folder, which it builds. Runs keep their version. */
  deploy(changes?: { app?: string; vars?: Record<string, string> }): Promise<void>;
  /** Takes an idle actor out of memory, or else all idle actors and waiting runs. Each goes on from what is stored. */
  evict(actor?: string): Promise<void>;
  /** Cuts off all work as a crash would, and starts again on the same data. A downtime needs a manual clock. */
  restart(options?: { downtimeMs?: number }): Promise<void>;
  /** What the server and the app have logged so far. */
  log(): string;
  /** Ends the server, and removes its data. */
  stop(): Promise<void>;
}

/** A client of the app's own routes. The server itself is one, without a user. */
export interface TestClient {
  /** Makes a request, such as to `/api/notes`. It follows no redirect. */
  fetch(path: string, init?: RequestInit): Promise<Response>;
  /**
   * Sends a message as the AI SDK's `useChat` does: by default in the chat `main`, at `/api/chat`. It returns when the
   * answer has ended or asks for a confirmation, and throws if the answer fails.
   */
  chat(text: string, options?: { id?: string; path?: string }): Promise<ChatAnswer>;
}

export interface TestUser extends TestClient {
  /** What the handler gets as `user.id`. */
  readonly id: string;
  readonly token: string;
}

/** An answer in a chat, from its start. */
export interface ChatAnswer {
  /** The id of the run that answers. */
  run: string;
  text: string;
  chunks: ChatChunk[];
  /** The tool calls that wait for the user. */
  confirmations: ToolCall[];
  /** Confirms those, and reads on. */
  confirm(): Promise<ChatAnswer>;
  /** Declines those, and reads on. */
  decline(): Promise<ChatAnswer>;
}

/** An event of the AI SDK's UI message stream. */
export interface ChatChunk {
  type: string;
  [member: string]: unknown;
}

/** Limits for one run, below those of its class. */
export interface RunLimits {
  max_cost_usd?: number | string;
  max_tokens_in?: number;
  max_tokens_out?: number;
  max_tool_calls?: number;
  max_recursion_depth?: number;
  /** As in `"30s"`. */
  max_duration?: string;
}

/**
 * Its waits take up to a minute. Under a manual clock they fail as soon as nothing more can happen, and say what the
 * run waits for.
 */
export interface TestRun<T = unknown> {
  readonly id: string;
  /** Its status, cost and usage as they are now. */
  info(): Promise<RunInfo>;
  /** Waits for its result. If it has none, the error has the run's `code`, and its {@link RunInfo} as `run`. */
  result(): Promise<T>;
  /** Sends it a signal. */
  signal(name: string, payload?: unknown): Promise<void>;
  /** Waits until it asks for an approval, and returns that. */
  approval(): Promise<Approval>;
  /** Waits until it asks for an approval, and gives it. */
  approve(comment?: string): Promise<void>;
  /** Waits until it asks for an approval, and refuses it. */
  reject(comment?: string): Promise<void>;
  /** Cancels it. */
  cancel(): Promise<void>;
  /**
   * Replays its log on the version that is deployed now, and changes nothing. It fails with the code `replay_mismatch`
   * if the code asks for other effects, or comes to another result. The run must be waiting, or have ended.
   */
  replay(): Promise<void>;
}

/** A run, as the API shows it. These are the members that tests use most. */
export interface RunInfo {
  id: string;
  status: "pending" | "running" | "suspended" | "retrying" | "completed" | "failed" | "timed_out" | "cancelled";
  output: unknown;
  error: { code: string; message: string } | null;
  /** The limit that stopped it. */
  limit_hit: string | null;
  /** What it has cost, without its children. */
  cost_usd: number;
  usage: Usage & { model_calls: number; tool_calls: number; cost_nanousd: number; estimated: boolean };
  attempt: number;
  /** As in `signal:NAME`, `run:ID` or `approval`. */
  waiting_on: string[];
  /** When its sleep, time-out or back-off ends. */
  wake_at: string | null;
  ended_at: string | null;
  /** The id of the approval that it waits for. */
  approval: string | null;
  /** The id of the run as which it goes on. */
  continued_as: string | null;
  [member: string]: unknown;
}

export interface Approval {
  id: string;
  /** The id of the run that asks. */
  run: string;
  /** Whether it asks the run's end user, and not an operator. */
  for_user: boolean;
  reason: string;
  subject: unknown;
  deadline: string | null;
  [member: string]: unknown;
}

export interface ScriptedModel {
  /** Adds answers to its script. From then on the server is scripted, as with {@link ServeOptions.models}. */
  script(...answers: Answer[]): Promise<void>;
  /** The requests that it has had since the server was scripted, the oldest first. It can wait for `atLeast` so many. */
  requests(options?: { atLeast?: number }): Promise<ModelRequest[]>;
}

/** What a model answers to one request, in that request's format. A string is its text. */
export type Answer = string | (AnswerContent & AnswerOptions);

export type AnswerContent =
  | { text: string; tool_calls?: readonly ToolCall[] }
  | { tool_calls: readonly ToolCall[] }
  /** A typed result, as the app's code is to get it. */
  | { output: unknown }
  /** For an embedding model: one for each text. */
  | { vectors: readonly (readonly number[])[] }
  | { error: { status: number; message?: string; code?: string; retry_after_ms?: number } }
  | { end: "hang" | "disconnect" | "length" };

export interface AnswerOptions {
  /** By default 100 tokens in, none of them cached, and 40 out. */
  usage?: Partial<Usage>;
  /** `length` is the cap on tokens. With `disconnect` or `hang`, only the first half of a stream comes. */
  end?: "complete" | "length" | "disconnect" | "hang";
  /** Keeps it for a request in which some message has this text. */
  when?: string;
  /** Gives it to every request that has no other answer. */
  repeat?: boolean;
}

export interface ToolCall {
  name: string;
  /** A string is sent as it is, and so need not be JSON. */
  arguments?: unknown;
}

export interface Usage {
  /** With the cached ones. */
  tokens_in: number;
  tokens_cached: number;
  tokens_out: number;
}

/** A request to a model. Only `body` differs between the formats. */
export interface ModelRequest {
  url: string;
  format: "chat_completions" | "responses" | "anthropic" | "gemini" | "embeddings";
  stream: boolean;
  /** With the system prompt as the first. For embeddings, one for each text. */
  messages: {
    role: "system" | "user" | "assistant" | "tool";
    text: string;
    tool_calls?: ToolCall[];
    /** Only Anthropic's and Gemini's formats mark a tool's error. */
    is_error?: true;
  }[];
  /** The names of the tools that it offers. */
  tools: string[];
  body: Record<string, unknown>;
}
