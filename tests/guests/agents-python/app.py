"""The agent loops of real libraries, for `tests/libraries` and the SDK's tests of `host_tools`."""

import contextlib

import agents
import pydantic_ai
from job import job_of
from loops import anthropic_client, openai_agents, openai_client, pydantic_agent
from pydantic_ai import Agent
from torpor import Actor, Error, Part, Parts, Run, ToolContext, parts, run, tool
from torpor.pydantic_ai import host_tools

agents.set_tracing_disabled(True)
# With the banner goes its check for a newer release.
pydantic_ai.BANNER_ENABLED = False

LOOPS = {
    "openai": openai_client.stream_tools,
    "anthropic": anthropic_client.tool_runner,
    "pydantic-ai": pydantic_agent.run_agent,
    "pydantic-ai-streamed": pydantic_agent.stream_agent,
    "agents": openai_agents.run_agent,
    "agents-streamed": openai_agents.stream_agent,
}


class Shopper(Actor):
    @run
    @staticmethod
    async def chat(run: Run, loop: str, prompt: str) -> str:
        return await LOOPS[loop](job_of(run, prompt))

    @run
    @staticmethod
    async def insist(run: Run, loop: str, prompt: str) -> None:
        """Begins again however the loop ends, on top of the library's own retries."""
        for _ in range(5):
            with contextlib.suppress(Exception):
                await LOOPS[loop](job_of(run, prompt))

    @run
    @staticmethod
    async def reverse(run: Run, loop: str, prompt: str) -> str:
        """Gives the answer backwards, so that no scrubbing can hide what the guest held."""
        answer = await LOOPS[loop](job_of(run, prompt))
        return answer[::-1]


class Operator(Actor):
    scaled: int = 0

    @run
    @staticmethod
    def operate(run: Run, only: list[str] | None) -> str:
        model = pydantic_agent.chat_model(job_of(run, ""))
        return Agent(model, tools=host_tools(run, tools=only)).run_sync("Go.").output

    @tool
    def scale(self, service: str) -> int:
        """Scales a service."""
        if service == "absent":
            raise Error("no_service", "there is no such service")
        self.scaled += 1
        return self.scaled

    @tool(read_only=True)
    @staticmethod
    def chart(context: str) -> Parts:
        """Draws a chart."""
        return parts(context, Part.from_bytes("image/png", b"pixels"))


class Clerk(Actor):
    @run
    @staticmethod
    def serve(run: Run, prompt: str) -> str:
        if not run.user_approval("Is this you?", run.user_id).approved:
            return "no"
        model = pydantic_agent.chat_model(job_of(run, ""))
        return Agent(model, tools=host_tools(run)).run_sync(prompt).output

    @tool(confirm=True)
    @staticmethod
    def refund(call: ToolContext, cents: int) -> str:
        """Pays money back."""
        return f"{cents} for {call.user_id}"
