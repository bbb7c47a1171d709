// The agent loops of real libraries, for `tests/libraries`. None has tracing or telemetry on.

import { actor, type Run, runner } from "torpor-sdk";
import { jobOf } from "./job.ts";
import { generate, stream } from "./loops/ai-sdk.ts";
import { toolRunner } from "./loops/anthropic.ts";
import { interruptGraph, invokeGraph } from "./loops/langgraph.ts";
import { runTools } from "./loops/openai.ts";
import { runAgent, streamAgent } from "./loops/openai-agents.ts";

export { Clerk } from "./clerk.ts";

const LOOPS = {
  "generate-text": generate,
  "stream-text": stream,
  openai: runTools,
  anthropic: toolRunner,
  agents: runAgent,
  "agents-streamed": streamAgent,
  langgraph: invokeGraph,
};

type Loop = keyof typeof LOOPS;

@actor
// biome-ignore lint/complexity/noStaticOnlyClass: runs are static methods
export class Shopper {
  @runner
  static async chat(run: Run, loop: Loop, prompt: string): Promise<string> {
    return await LOOPS[loop](jobOf(run, prompt));
  }

  /** Begins again however the loop ends, on top of the library's own retries. */
  @runner
  static async insist(run: Run, loop: Loop, prompt: string): Promise<void> {
    for (let attempt = 0; attempt < 5; attempt++) {
      await LOOPS[loop](jobOf(run, prompt)).catch(() => undefined);
    }
  }

  /** Gives the answer backwards, so that no scrubbing on the way out can hide what the guest held. */
  @runner
  static async reverse(run: Run, loop: Loop, prompt: string): Promise<string> {
    const answer = await LOOPS[loop](jobOf(run, prompt));
    return [...answer].reverse().join("");
  }

  @runner
  static async review(run: Run, prompt: string): Promise<string> {
    return await interruptGraph(jobOf(run, prompt), () => run.signal<string>("review"));
  }
}
