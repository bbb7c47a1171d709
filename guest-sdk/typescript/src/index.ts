/**
 * Write Torpor's durable actors in TypeScript.
 *
 * Each call of a method is one turn: its changes to the fields, to storage and to the alarm, and its
 * sends, are committed together. If it throws, none of them are. Calls to the host block.
 *
 * @module
 */

export type { Alarm } from "./alarm.js";
export type { Commit, Context, ToolContext, Turn } from "./context.js";
export type { Conversation } from "./conversation.js";
export { TorporError } from "./error.js";
export type { Migration } from "./fields/fields.js";
export type { ChatOptions } from "./handler/chat.js";
export { errorResponse } from "./handler/errors.js";
export type * from "./handler/types.js";
export type { ExecutionContext, Handler, Web } from "./handler/web.js";
export * as http from "./http/index.js";
export type { Fact, FactKind, FactQuery, Ledger, Projection, Reducer } from "./ledger.js";
export { fact, projection } from "./ledger.js";
export type { Time } from "./lower.js";
export type { ActorOptions } from "./marks.js";
export { actor, alarm, method, onClose, onMessage, onOpen, runner, step, tool } from "./marks.js";
export { type ChatMessage, Part, type Parts, type Prompt, parts, type ToolCall } from "./message.js";
export type { ActorClass } from "./registry.js";
export type { Asker, Client, Remote, Sender, SendOptions, Starter, StartOptions } from "./remote.js";
export type {
  Answer,
  Decision,
  ModelOptions,
  Reasoning,
  Reply,
  SubmitOptions,
  ToolChoice,
  ToolInfo,
  ToolOptions,
  Usage,
} from "./run/agent.js";
export { type AiSdkTool, aiSdkTools } from "./run/ai-sdk.js";
export type { Embeddings, EmbedOptions } from "./run/embeddings.js";
export type { Asked, RunHandle } from "./run/handle.js";
export type { Message } from "./run/inbox.js";
export type { Run } from "./run/run.js";
export type { Step, StepOptions } from "./run/step.js";
export { Condition, type Met, type Patience } from "./run/wait.js";
export { type Integer, type JsonSchema, type Schema, schemaOf } from "./schema.js";
export type { Address, Scope } from "./scope.js";
export type { Closed, Frame, Socket, Sockets } from "./socket.js";
export type { SqlCursor, SqlRow } from "./sql/cursor.js";
export type { SqlStorage } from "./sql/sql.js";
export type { SqlBinding, SqlValue } from "./sql/values.js";
export type { Args, StandardSchema } from "./standard/types.js";
export type { Range, Storage } from "./storage.js";
export { type Attached, type Ending, type Stream, type StreamHandler, stream } from "./stream.js";
export type { Topic, TopicMessage } from "./topic.js";
export { type Acquire, type IntentId, type Trigger, type TriggerHandler, trigger } from "./trigger.js";
