// What is said to a model, and by it.

import { encode } from "../json.js";
import { ms, optional, refuseUnknown } from "../lower.js";
import type { Schema } from "../schema.js";

/** One message of a conversation, as the host's JSON has it. */
export interface ChatMessage {
  /** Who it is from. */
  role: "user" | "assistant" | "tool";
  /** What it says. */
  text: string;
  /** The tools that the model wants called. */
  tool_calls?: ToolCall[];
  /** The call that a tool's message answers. */
  tool_call_id?: string;
  /** Whether that call was refused or failed. */
  is_error?: boolean;
  /** What the provider wants back unchanged. */
  [other: string]: unknown;
}

/** A call that a model chose. */
export interface ToolCall {
  /** Its id within the conversation. */
  id: string;
  /** The tool. */
  name: string;
  /** As the model wrote them, so perhaps not JSON. */
  arguments: string;
}

/** How a model is asked. */
export interface ModelOptions<T = undefined> {
  /** One of the class's `models`; by default the first. */
  model?: string;
  /** The system prompt. */
  system?: string;
  /** Offers only these of the class's tools, by their kebab-case names; by default all. */
  tools?: readonly string[];
  /** Asks for JSON that fits this schema, as from `schemaOf<T>()`. */
  output?: Schema<T>;
  /** Each call reserves this many tokens out, or hits the limit. By default it takes what is left, up to the model's. */
  maxTokens?: number;
  /** The sampling temperature. */
  temperature?: number;
  /** Throws `agent.aborted.budget_time` after this much working time. */
  budgetMs?: number;
}

/** What a model is asked: one message from the user, or a whole conversation. */
export type Prompt = string | readonly ChatMessage[];

/** What was used, as the host's JSON has it. */
export interface Usage {
  /** Calls of models. */
  model_calls: number;
  /** Calls of tools, refused ones included. */
  tool_calls: number;
  /** Tokens sent, cached ones included. */
  tokens_in: number;
  /** Those of them that the provider had cached. */
  tokens_cached: number;
  /** Tokens received. */
  tokens_out: number;
  /** The cost, in billionths of a US dollar. */
  cost_nanousd: number;
  /** Whether some of it is an estimate. */
  estimated: boolean;
}

/** What an agent came to. */
export interface Answer<T = undefined> {
  /** The model's last text. */
  text: string;
  /** That text as the type that was asked for. */
  output: T;
  /** The messages that were added to the conversation. Keep them in the actor, to go on in a later run. */
  messages: ChatMessage[];
  /** What it took, without the price of tools or the use of other agents. */
  usage: Usage;
}

/** What one call of a model gave. */
export interface Reply {
  /** Its text, and the tools that it wants called. */
  message: ChatMessage;
  /** Why it stopped. */
  stop: "end" | "length" | "refusal";
  /** What it took. */
  usage: Usage;
}

/** The answer to a request for approval. */
export interface Decision {
  /** Whether it may go ahead. */
  approved: boolean;
  /** Who decided; null if the time-out came first. */
  by: string | null;
  /** What they said. */
  comment: string;
}

export function modelRequest(prompt: Prompt, options: ModelOptions<unknown>): string {
  refuseUnknown(options, ["model", "system", "tools", "output", "maxTokens", "temperature", "budgetMs"]);
  return encode({
    messages: typeof prompt === "string" ? [{ role: "user", text: prompt }] : prompt,
    model: options.model,
    system: options.system,
    tools: options.tools,
    output: options.output,
    max_tokens: options.maxTokens,
    temperature: options.temperature,
    budget_ms: optional(options.budgetMs, ms),
  });
}
