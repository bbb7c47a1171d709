// The AI SDK's loop over the host's tools, for an end user.

import { createOpenAI } from "@ai-sdk/openai";
import { generateText, isStepCount } from "ai";
import { actor, aiSdkTools, type Run, runner, type ToolContext, tool } from "torpor-sdk";

@actor
// biome-ignore lint/complexity/noStaticOnlyClass: runs are static methods
export class Clerk {
  @runner
  static async serve(run: Run, prompt: string): Promise<string> {
    if (!run.userApproval("Is this you?", run.userId).approved) return "no";
    const model = createOpenAI({ baseURL: `${run.var("model_url")}/v1`, apiKey: "unused" }).chat("chat-model");
    return (await generateText({ model, prompt, tools: aiSdkTools(run), stopWhen: isStepCount(3) })).text;
  }

  /** Pays money back. */
  @tool({ confirm: true })
  static refund(call: ToolContext, cents: number): string {
    return `${cents} for ${call.userId}`;
  }
}
