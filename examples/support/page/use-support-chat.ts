// The AI SDK's own `useChat`, pointed at the shop. An answer goes on in the server whatever happens to this page.

import { useChat } from "@ai-sdk/react";
import { DefaultChatTransport, lastAssistantMessageIsCompleteWithApprovalResponses, type UIMessage } from "ai";
import { useEffect, useState } from "react";
import { fetchAsGuest, request } from "./api.js";

const CHAT_URL = "/api/chat/main";
const RECONNECT_MS = 1000;

export function loadHistory(): Promise<UIMessage[]> {
  return request("GET", `${CHAT_URL}/messages`);
}

/** Whether the server could not be reached, or is restarting. */
function isDisconnect(error: Error | undefined): boolean {
  return error instanceof TypeError || (error as { statusCode?: number } | undefined)?.statusCode === 503;
}

export function useSupportChat(history: UIMessage[]) {
  const [transport] = useState(
    () =>
      new DefaultChatTransport({
        fetch: fetchAsGuest,
        // The server has the history.
        prepareSendMessagesRequest: ({ id, messages, trigger, messageId }) => ({
          body: { id, messages: messages.slice(-1), trigger, messageId },
        }),
        // Naming the question gets its answer even if that has just ended.
        prepareReconnectToStreamRequest: ({ body }) => {
          const last = history.at(-1);
          const message = body?.question ?? (last?.role === "user" ? last.id : undefined);
          return { api: `${CHAT_URL}/stream${message ? `?${new URLSearchParams({ message })}` : ""}` };
        },
      }),
  );
  const chat = useChat({
    id: "main",
    messages: history,
    transport,
    resume: true,
    sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithApprovalResponses,
  });

  const { error, messages, resumeStream, sendMessage } = chat;
  const isReconnecting = isDisconnect(error);
  useEffect(() => {
    if (!isDisconnect(error)) return;
    const question = messages.findLast(({ role }) => role === "user");
    // A question with no answer yet may not have arrived. The server takes each id once, so it is safe to repeat.
    const reconnect = () =>
      question === messages.at(-1) ? sendMessage() : resumeStream({ body: { question: question?.id } });
    const timer = setTimeout(reconnect, RECONNECT_MS);
    return () => clearTimeout(timer);
  }, [error, messages, resumeStream, sendMessage]);

  return {
    ...chat,
    isReconnecting,
    error: isReconnecting ? undefined : error,
    /** The hook's own `stop` would only close the connection. This ends the run, and so the stream. */
    stop: () => request("POST", `${CHAT_URL}/stop`),
    async clear() {
      await request("DELETE", `${CHAT_URL}/messages`);
      chat.clearError();
      chat.setMessages([]);
    },
  };
}
