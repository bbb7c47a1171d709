// The whole page: the chat, and the customer's account beside it.

import { isToolUIPart, type UIMessage } from "ai";
import { useEffect, useState } from "react";
import type { Account } from "../src/account.js";
import { request } from "./api.js";
import { Composer } from "./composer.js";
import { Failure, isOnLocalhost, ModelSetup } from "./help.js";
import { Message } from "./message.js";
import { Sidebar } from "./sidebar.js";
import { useSupportChat } from "./use-support-chat.js";

const SUGGESTIONS = [
  "Where are my cups?",
  "My teapot arrived cracked. Can I have a refund?",
  "Remember that I only drink tea without caffeine.",
];

function Welcome({ onAsk }: { onAsk: (text: string) => void }) {
  return (
    <section className="welcome">
      <h2>How can we help?</h2>
      <p>Ask about an order, or tell us what you like. Reload the page at any time: the answer goes on.</p>
      <div className="suggestions">
        {SUGGESTIONS.map((text) => (
          <button key={text} type="button" onClick={() => onAsk(text)}>
            {text}
          </button>
        ))}
      </div>
      {isOnLocalhost() && <ModelSetup />}
    </section>
  );
}

export function App({ history }: { history: UIMessage[] }) {
  const chat = useSupportChat(history);
  const { messages, status, error, isReconnecting } = chat;
  const [account, setAccount] = useState<Account>();
  const [showsAccount, setShowsAccount] = useState(false);
  const [actionError, setActionError] = useState<Error>();

  // An answer's tools may have changed the account. If this fails, the one from before stays on show.
  useEffect(() => {
    if (status === "ready") request<Account>("GET", "/api/account").then(setAccount, console.warn);
  }, [status]);

  const isAnswering = status === "submitted" || status === "streaming" || isReconnecting;
  const isAsking = messages.at(-1)?.parts.some((part) => isToolUIPart(part) && part.state === "approval-requested");
  const failure = error ?? actionError;
  const ask = (text: string) => {
    setActionError(undefined);
    chat.sendMessage({ text });
  };

  return (
    <div className="app" data-view={showsAccount ? "account" : "chat"}>
      <header>
        <span className="logo" />
        <h1>
          Fern &amp; Kettle <small>Support</small>
        </h1>
        <button type="button" disabled={messages.length === 0} onClick={() => chat.clear().catch(setActionError)}>
          New chat
        </button>
        <button type="button" className="switch" onClick={() => setShowsAccount(!showsAccount)}>
          {showsAccount ? "Chat" : "Orders"}
        </button>
      </header>
      <main>
        <div className="scroller">
          <div className="thread" role="log" aria-busy={isAnswering}>
            {messages.length === 0 && <Welcome onAsk={ask} />}
            {messages.map((message) => (
              <Message
                key={message.id}
                message={message}
                orders={account?.orders ?? []}
                onDecide={chat.addToolApprovalResponse}
              />
            ))}
            {isAnswering && !isReconnecting && <span className="typing" role="img" aria-label="Answering" />}
            {isReconnecting && <p className="notice">The connection was lost. Reconnecting…</p>}
            {failure && <Failure error={failure} onRetry={error && (() => chat.regenerate())} />}
          </div>
        </div>
        <Composer
          isAnswering={isAnswering}
          isAsking={isAsking ?? false}
          onSend={ask}
          onStop={() => chat.stop().catch(setActionError)}
        />
      </main>
      <Sidebar account={account} />
    </div>
  );
}
