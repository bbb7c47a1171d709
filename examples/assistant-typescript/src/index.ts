// A durable agent. Kill the server in mid-conversation, and no finished call is made or charged again.

import { actor, type Run, runner, TorporError, tool } from "torpor-sdk";

@actor
export class Assistant {
  kept: string[] = [];

  /** Answers a prompt, with the help of tools. */
  @runner
  static chat(run: Run, prompt: string): string {
    const notes = JSON.stringify(run.own(Assistant).notes());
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
  remember(note: string): void {
    this.kept.push(note);
  }

  /** The notes that it has kept. */
  notes(): string[] {
    return this.kept;
  }
}
