import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import { convertToModelMessages, streamText, type UIMessage } from "ai";
import { actor, onOpen, type Run, runner, type Socket, tool } from "torpor-sdk";

@actor
export class Desk {
  notes: string[] = [];

  note(text: string): number {
    return this.notes.push(text);
  }

  read(): string[] {
    return this.notes;
  }

  @runner
  static ask(run: Run, question: string): bigint {
    return run.userApproval(question, { question }).approved ? 1n : 0n;
  }

  @runner
  static reply(run: Run, conversation: string, tone: string): string {
    return run.submit({ conversation, system: `Be ${tone}.` }).text;
  }

  @runner
  static async replyWithLibrary(run: Run, conversation: string): Promise<string> {
    const model = createOpenAICompatible({ name: "test", baseURL: "https://model.example/v1" })("test-model");
    const messages = await convertToModelMessages(run.history<UIMessage>(conversation, { format: "ai-sdk" }));
    return streamText({ model, messages }).text;
  }

  @tool({ confirm: true })
  shred(): string {
    this.notes = [];
    return "shredded";
  }

  @onOpen
  join(socket: Socket, nick: string): void {
    socket.sendJson({ nick, claims: socket.claims() });
  }
}
