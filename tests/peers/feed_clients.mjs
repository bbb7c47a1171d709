// Reads a run's feed with the `Chat` behind the AI SDK's `useChat`, and with AG-UI's `HttpAgent`.
//
// Each line of stdin is a command as JSON: `[NAME, ARGUMENT]`. Each answer is a line with what both
// clients show, as `{"aiSdk": [..], "agUi": [..]}`.
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { HttpAgent } from "@ag-ui/client";
import { Chat } from "@ai-sdk/react";
import { DefaultChatTransport, lastAssistantMessageIsCompleteWithApprovalResponses } from "ai";

const headers = { authorization: `Bearer ${process.env.TORPOR_TOKEN}` };
const PATIENCE_MS = 30_000;
// AG-UI's client warns of events that it only tolerates, and logs the failures that tests cause.
const warnings = [];
console.warn = (message) => warnings.push(String(message));
console.error = () => {};

let url;
let chat;
let agent;
let agentStatus;

/** The id of the approval that the user has answered last, which an app's route would look for. */
const answered = (messages) =>
  messages.at(-1).parts.findLast((part) => part.state === "approval-responded")?.approval.id ?? "";

function open(feed) {
  url = feed;
  const api = (after) => `${url}?format=ai-sdk&after=${after}`;
  chat = new Chat({
    sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithApprovalResponses,
    transport: new DefaultChatTransport({
      headers,
      prepareSendMessagesRequest: ({ messages }) => ({ api: api(answered(messages)), body: {} }),
      prepareReconnectToStreamRequest: () => ({ api: api("") }),
    }),
  });
  const initialMessages = [{ id: "question", role: "user", content: "hi" }];
  agent = new HttpAgent({ url, headers, initialMessages });
}

function runAgent(after = "", parameters = {}) {
  agent.url = `${url}?after=${after}`;
  agentStatus = "running";
  let outcome = "cut off";
  const subscriber = {
    onRunFinishedEvent: ({ event }) => {
      outcome = event.outcome.type;
    },
    onRunErrorEvent: ({ event }) => {
      outcome = `error ${event.code}: ${event.message}`;
    },
  };
  agent.runAgent(parameters, subscriber).then(
    () => {
      agentStatus = outcome;
    },
    (error) => {
      agentStatus = `threw ${error.message}`;
    },
  );
}

function describePart(part) {
  if (part.type === "text" || part.type === "reasoning") return [`${part.type} ${part.text}`];
  if (part.type.startsWith("data-")) return [`${part.type} ${part.data.status}`];
  if (part.type === "step-start") return [];
  const result = part.errorText ?? JSON.stringify(part.output) ?? part.state;
  return [`${part.type} ${JSON.stringify(part.input)} ${result}`];
}

function describeMessage(message) {
  const calls = message.toolCalls ?? [];
  const role = message.subagentRunId ? `child's ${message.role}` : message.role;
  return [
    ...(message.content ? [`${role} ${message.content}`] : []),
    ...calls.map((call) => `call ${call.function.name} ${call.function.arguments}`),
  ];
}

function shown() {
  const answers = chat.messages.filter((message) => message.role === "assistant");
  const status = chat.error ? `error ${chat.error.message}` : chat.status;
  return {
    aiSdk: [...answers.flatMap((message) => message.parts.flatMap(describePart)), status],
    agUi: [...agent.messages.flatMap(describeMessage), agentStatus, ...warnings],
  };
}

async function until(holds) {
  const deadline = Date.now() + PATIENCE_MS;
  do {
    await sleep(10);
  } while (!holds() && Date.now() < deadline);
}

const commands = {
  /** A new page sends a message. */
  send(feed) {
    open(feed);
    chat.sendMessage({ text: "hi" });
    runAgent();
  },
  /** The page connects again, and keeps what it has. */
  async resume(feed) {
    url = feed;
    runAgent();
    await chat.resumeStream();
  },
  /** The user answers the open confirmation. */
  async answer(approved) {
    const asking = chat.messages.at(-1).parts.find((part) => part.state === "approval-requested");
    await chat.addToolApprovalResponse({ id: asking.approval.id, approved });
    const [{ id }] = agent.pendingInterrupts;
    runAgent(id, { resume: [{ interruptId: id, status: "resolved", payload: { approved } }] });
    await until(() => chat.status !== "ready");
  },
  shows: (text) => until(() => Object.values(shown()).every((lines) => lines.join().includes(text))),
  settle: () => until(() => ["ready", "error"].includes(chat.status) && agentStatus !== "running"),
};

// AG-UI's client leaves a rejection unhandled when its connection breaks.
process.on("unhandledRejection", () => {});
for await (const line of createInterface({ input: process.stdin })) {
  const [name, argument] = JSON.parse(line);
  await commands[name](argument);
  console.log(JSON.stringify(shown()));
}
process.exit();
