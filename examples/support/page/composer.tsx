// Where the customer writes.

import { type KeyboardEvent, useState } from "react";

interface Props {
  isAnswering: boolean;
  /** Whether the agent waits for a confirmation. */
  isAsking: boolean;
  onSend(text: string): void;
  onStop(): void;
}

export function Composer({ isAnswering, isAsking, onSend, onStop }: Props) {
  const [text, setText] = useState("");
  const canSend = text.trim() !== "" && !isAnswering && !isAsking;

  function send(event: { preventDefault(): void }) {
    event.preventDefault();
    if (!canSend) return;
    onSend(text.trim());
    setText("");
  }

  function sendOnEnter(event: KeyboardEvent) {
    if (event.key === "Enter" && !event.shiftKey && !event.nativeEvent.isComposing) send(event);
  }

  return (
    <form className="composer" onSubmit={send}>
      <textarea
        aria-label="Message"
        placeholder={isAsking ? "Confirm or decline first" : "Write a message"}
        rows={1}
        value={text}
        onChange={(event) => setText(event.target.value)}
        onKeyDown={sendOnEnter}
      />
      {isAnswering ? (
        <button key="stop" type="button" onClick={onStop}>
          Stop
        </button>
      ) : (
        <button key="send" type="submit" className="primary" disabled={!canSend}>
          Send
        </button>
      )}
    </form>
  );
}
