// A durable agent. Kill the server in mid-conversation, and no finished call is made or charged again.

import { actor, type Context, type Run, runner, TorporError, tool } from "torpor-sdk";

const RECALL = `
  SELECT text FROM (SELECT text FROM notes WHERE notes MATCH ? ORDER BY rank LIMIT 10)
  UNION SELECT text FROM (SELECT text FROM notes ORDER BY rowid DESC LIMIT 3)`;

type Note = { text: string };

@actor
export class Assistant {
  /** Answers a prompt, with the help of tools. */
  @runner
  static chat(run: Run, prompt: string): string {
    const notes = JSON.stringify(run.own(Assistant).recall(prompt));
    try {
      return run.submit(prompt, { system: `Be brief. Your notes from earlier chats: ${notes}` }).text;
    } catch (error) {
      if (!(error instanceof TorporError && error.code === "limit_exceeded")) throw error;
      // The run ends at its limit all the same, with this as its summary.
      return `I had to stop: ${error.message}`;
    }
  }

  /** Adds two numbers. */
  @tool({ readOnly: true })
  static add(a: number, b: number): string {
    return String(a + b);
  }

  /** Keeps a note for later chats. */
  @tool
  remember(ctx: Context, note: string): void {
    ctx.storage.sql.exec("INSERT INTO notes (text) VALUES (?)", note);
  }

  /** The notes that best match a text, and the newest few. */
  recall(ctx: Context, text: string): string[] {
    const words = text.match(/[\p{L}\p{N}]+/gu) ?? [];
    // In quotes, no word is taken for FTS5's syntax.
    const anyWord = `"${words.slice(0, 100).join('" OR "')}"`;
    return Array.from(ctx.storage.sql.exec<Note>(RECALL, anyWord), (note) => note.text);
  }

  /** The notes that it has kept. */
  notes(ctx: Context): string[] {
    return Array.from(ctx.storage.sql.exec<Note>("SELECT text FROM notes ORDER BY rowid"), (note) => note.text);
  }
}
