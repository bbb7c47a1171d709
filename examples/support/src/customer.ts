// One customer, with their orders, their chat, and what the agent remembers of them.

import { actor, alarm, type Context, type Integer, type Run, runner, TorporError, tool } from "torpor-sdk";
import type { Account, Case, Order } from "./account.js";

const DAY_MS = 24 * 60 * 60 * 1000;
/** The conversation of the page's chat, whose id is `main`. */
const CHAT = "chat:main";

const SYSTEM = `You are the support agent of Fern & Kettle, a tea shop. Be warm and brief, and write plain text.
Look orders up, and never guess at them. Remember what will matter in later chats, and recall it before you advise.
To refund an order, call the tool at once: it asks the customer to confirm. Close a case once it is settled.`;

@actor
export class Customer {
  /** Answers the newest message of a chat. */
  @runner
  static reply(run: Run, conversation: string): string {
    const { cases } = run.own(Customer).account();
    return run.submit({ conversation, system: `${SYSTEM}\nOpen cases: ${JSON.stringify(cases)}` }).text;
  }

  /** Adds two numbers. */
  @tool({ readOnly: true })
  static add(a: number, b: number): number {
    return a + b;
  }

  /** Lists the customer's orders. Prices are in US cents. */
  @tool({ readOnly: true })
  orders(ctx: Context): Order[] {
    return ctx.storage.sql.exec<Order>("SELECT id, item, cents, status FROM orders ORDER BY id").toArray();
  }

  /** Keeps a fact about the customer for later chats. */
  @tool
  remember(ctx: Context, fact: string): void {
    ctx.storage.sql.exec("INSERT INTO memories (fact) VALUES (?)", fact);
  }

  /** Searches the facts that were kept about the customer, by any of the query's words. */
  @tool({ readOnly: true })
  recall(ctx: Context, query: string): string[] {
    // In quotes, a word cannot be read as the syntax of a search.
    const words = query.match(/[\p{L}\p{N}]+/gu)?.map((word) => `"${word}"`);
    if (!words) return [];
    const search = "SELECT fact FROM memories WHERE memories MATCH ? ORDER BY rank LIMIT 5";
    const found = ctx.storage.sql.exec<{ fact: string }>(search, words.join(" OR "));
    return found.toArray().map(({ fact }) => fact);
  }

  /**
   * Refunds an order in full.
   * @param order Its id, such as A-1001.
   */
  @tool({ confirm: true })
  refund(ctx: Context, order: string): Order {
    const found = this.orders(ctx).find(({ id }) => id === order);
    if (!found) throw new TorporError("no_such_order", `the customer has no order ${order}`);
    if (found.status === "refunded") throw new TorporError("already_refunded", `${order} has been refunded already`);
    ctx.storage.sql.exec("UPDATE orders SET status = 'refunded' WHERE id = ?", order);
    ctx.storage.sql.exec("INSERT INTO cases (topic) VALUES (?)", `your refund for ${order} (${found.item})`);
    if (ctx.alarm.get() === undefined) ctx.alarm.setAfter(DAY_MS);
    return { ...found, status: "refunded" };
  }

  /** Closes a case that the customer says is settled, which ends its daily follow-ups. */
  @tool
  closeCase(ctx: Context, id: Integer): void {
    ctx.storage.sql.exec("DELETE FROM cases WHERE id = ?", id);
  }

  /** Asks about the open cases once a day, for up to three days each. In between, the actor sleeps. */
  @alarm
  followUp(ctx: Context): void {
    const topics = openCases(ctx).map(({ topic }) => topic);
    if (topics.length === 0) return;
    const text = `I am checking in about ${topics.join(" and ")}. Has the money arrived?`;
    ctx.conversation(CHAT).append([{ role: "assistant", text }]);
    ctx.storage.sql.exec("UPDATE cases SET follow_ups_left = follow_ups_left - 1");
    ctx.storage.sql.exec("DELETE FROM cases WHERE follow_ups_left = 0");
    ctx.alarm.setAfter(DAY_MS);
  }

  /** What the page shows beside the chat. */
  account(ctx: Context): Account {
    const newest = ctx.storage.sql.exec<{ fact: string }>("SELECT fact FROM memories ORDER BY rowid DESC LIMIT 10");
    const memories = newest.toArray().map(({ fact }) => fact);
    return { orders: this.orders(ctx), cases: openCases(ctx), memories };
  }
}

function openCases(ctx: Context): Case[] {
  return ctx.storage.sql.exec<Case>("SELECT id, topic FROM cases ORDER BY id").toArray();
}
