// One message: its text, its tool calls, and any request to confirm one.

import { type DynamicToolUIPart, getToolName, isToolUIPart, type ToolUIPart, type UIMessage } from "ai";
import type { Order } from "../src/account.js";
import { dollars } from "./sidebar.js";

type ToolPart = ToolUIPart | DynamicToolUIPart;

interface Shared {
  orders: Order[];
  onDecide(decision: { id: string; approved: boolean }): void;
}

const TITLES: Record<string, string> = {
  add: "Adding",
  orders: "Looking up your orders",
  remember: "Making a note",
  recall: "Searching my notes",
  refund: "Refund",
  "close-case": "Closing the case",
};

const ENDINGS: Record<string, string> = {
  "output-available": "done",
  "output-error": "failed",
  "output-denied": "declined",
};

function ToolCall({ part }: { part: ToolPart }) {
  const name = getToolName(part);
  const ending = ENDINGS[part.state];
  return (
    <details className="tool" data-ending={ending}>
      <summary>
        {TITLES[name] ?? name} <small>{ending}</small>
      </summary>
      <pre>
        {name}({JSON.stringify(part.input)}){ending && `\n→ ${part.errorText ?? JSON.stringify(part.output ?? null)}`}
      </pre>
    </details>
  );
}

/** It shows the arguments of the very call that waits, and not what the model says of them. */
function Confirmation({ id, input, orders, onDecide }: Shared & { id: string; input: unknown }) {
  const orderId = String((input as { order?: unknown }).order);
  const order = orders.find((one) => one.id === orderId);
  return (
    <section className="confirmation" aria-label="Confirmation">
      <h3>Refund order {orderId}?</h3>
      {order && (
        <p>
          {order.item}: <strong>{dollars(order.cents)}</strong> goes back to your card.
        </p>
      )}
      <div className="actions">
        <button type="button" className="primary" onClick={() => onDecide({ id, approved: true })}>
          Confirm
        </button>
        <button type="button" onClick={() => onDecide({ id, approved: false })}>
          Decline
        </button>
      </div>
    </section>
  );
}

function Part({ part, ...shared }: Shared & { part: UIMessage["parts"][number] }) {
  if (part.type === "text") return <p className="text">{part.text}</p>;
  if (!isToolUIPart(part)) return null;
  if (part.state === "approval-requested") return <Confirmation id={part.approval.id} input={part.input} {...shared} />;
  return <ToolCall part={part} />;
}

export function Message({ message, ...shared }: Shared & { message: UIMessage }) {
  return (
    <article className={message.role} aria-label={message.role === "user" ? "You" : "Support"}>
      {message.parts.map((part, index) => (
        <Part key={index} part={part} {...shared} />
      ))}
    </article>
  );
}
