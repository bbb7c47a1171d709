"""Agents: what the host adds to a model call, and many conversations at once."""

import json
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any

from harness import ROOT, BenchError, systems
from harness.checks import expect
from harness.client import Client, Connection
from harness.plan import Plan
from harness.report import Row, Target
from harness.suites.actors import WARM_UP_SECONDS, Counters, median
from harness.systems import Server

APP = "/v1/apps/assistant"
COUNTER = ROOT / "examples" / "counter"

# What peers/model.js reports for each answer, and its cost at the example's prices.
TOKENS_IN = 100
TOKENS_OUT = 40
COST_NANOUSD = TOKENS_IN * 150 + TOKENS_OUT * 600

ADDS = 20
CONVERSATIONS = 50
WARM_UP_CONVERSATIONS = 10

AGENTS = 1_000
WARM_UP_AGENTS = 16
ANSWER_SECONDS = 2
# One answer calls the tool, and one is final.
IDEAL_SECONDS = 2 * ANSWER_SECONDS


@dataclass(frozen=True)
class Chat:
    """A conversation with an actor of its own, in which the model counts up from `number`."""

    number: int
    adds: int

    def start(self, connection: Connection) -> str:
        """Returns the run's id."""
        prompt = json.dumps({"start": self.number, "adds": self.adds})
        path = f"{APP}/actors/assistant/agent-{self.number}/runs/chat"
        return str(connection.post(path, {"prompt": prompt})["id"])

    def finish(self, connection: Connection, run_id: str) -> float:
        """Waits for the run and checks it. Returns the timestamp of its end."""
        run = connection.get_json(f"{APP}/runs/{run_id}?wait=60s")
        found = run["status"], run["error"], run["output"]
        expect("status, error and output", found, ("completed", None, str(self.number + self.adds)))
        calls = self.adds + 1
        usage = {
            "model_calls": calls,
            "tool_calls": self.adds,
            "tokens_in": calls * TOKENS_IN,
            "tokens_cached": 0,
            "tokens_out": calls * TOKENS_OUT,
            "cost_nanousd": calls * COST_NANOUSD,
            "estimated": False,
        }
        expect("a run's usage", run["usage"], usage)
        return datetime.fromisoformat(run["ended_at"]).timestamp()


@dataclass(frozen=True)
class Agents:
    """A server of the assistant example, and its model."""

    server: Server
    model: Client

    def in_turn(self, numbers: range) -> float:
        """Holds long conversations one after another. Returns the median gap, in ms."""
        with self.server.client.connect() as connection:
            for number in numbers:
                chat = Chat(number, ADDS)
                chat.finish(connection, chat.start(connection))
        return float(statistics.median(self._seen(len(numbers), ADDS)["gaps_ms"]))

    def at_once(self, numbers: range) -> tuple[int, float]:
        """Holds short conversations together. Returns the most open requests, and the seconds."""
        client, chats = self.server.client, [Chat(number, 1) for number in numbers]
        began = time.time()
        ids = dict(client.each(chats, lambda each, chat: (chat, chat.start(each))))
        last = max(client.each(chats, lambda each, chat: chat.finish(each, ids[chat])))
        if not began + IDEAL_SECONDS <= last <= time.time():
            raise BenchError(f"the last run's timestamp is impossible: {last - began:.3f} s in")
        return self._seen(len(chats), 1)["most_open"], last - began

    def _seen(self, chats: int, adds: int) -> Any:
        """What the model saw since it was last asked, which must be just those conversations."""
        seen = self.model.get_json("/take")
        found = seen["requests"], len(seen["gaps_ms"])
        expect("the model's requests and gaps", found, (chats * (adds + 1), chats * adds))
        return seen


@contextmanager
def fresh(answer_seconds: int, *flags: str) -> Iterator[Agents]:
    with (
        systems.model(answer_seconds) as model,
        systems.torpor("assistant", "--var", f"model_url={model.url}", *flags) as server,
    ):
        yield Agents(server, model)


@dataclass(frozen=True)
class Overhead:
    """Two medians from one server."""

    write_ms: float
    gap_ms: float


@cache
def overhead(seconds: int) -> Overhead:
    with fresh(0, "--app", str(COUNTER)) as agents:
        counters = Counters(agents.server)
        counters.create("old", 1)
        agents.in_turn(range(CONVERSATIONS, CONVERSATIONS + WARM_UP_CONVERSATIONS))
        warm_up = counters.load("old", "increment", 1, 1, WARM_UP_SECONDS)
        writes = counters.load("old", "increment", 1, 1, seconds)
        # Each of the two loads ends with up to one request in flight.
        counters.check("old", 1, 1 + warm_up.replies + writes.replies, 2)
        return Overhead(median(writes), agents.in_turn(range(CONVERSATIONS)))


@dataclass(frozen=True)
class Crowd:
    """What the agents at once came to."""

    most_open: int
    seconds: float
    peak_bytes: int
    growth_bytes: int


@cache
def crowd() -> Crowd:
    with fresh(ANSWER_SECONDS) as agents:
        process = agents.server.process
        agents.at_once(range(AGENTS, AGENTS + WARM_UP_AGENTS))
        # Or the peak could be that of compiling the app.
        process.reset_peak()
        before = process.resident_bytes()
        most_open, seconds = agents.at_once(range(AGENTS))
        peak = process.peak_resident_bytes()
        if peak <= before:
            raise BenchError("the resident set did not grow, which hides the agents")
        return Crowd(most_open, seconds, peak, peak - before)


def run(plan: Plan) -> list[Row]:
    seconds, many = plan.seconds, f"{AGENTS:,} agents at once"
    return [
        plan.alone("1 client, write, median", "ms", None, lambda: overhead(seconds).write_ms),
        plan.alone(
            "overhead of a model call with a tool call, median",
            "ms",
            None,
            lambda: overhead(seconds).gap_ms,
        ),
        plan.alone(
            "that overhead over the write",
            "times",
            Target("at most", 3),
            lambda: overhead(seconds).gap_ms / overhead(seconds).write_ms,
        ),
        plan.alone(
            f"{many}, most open at the model",
            "requests",
            Target("at least", AGENTS),
            lambda: crowd().most_open,
        ),
        plan.alone(f"{many}, time, ideally {IDEAL_SECONDS} s", "s", None, lambda: crowd().seconds),
        plan.alone(
            f"{many}, peak memory per agent", "KB", None, lambda: crowd().peak_bytes / AGENTS / 1e3
        ),
        plan.alone(
            "the same, less the memory before they start",
            "KB",
            None,
            lambda: crowd().growth_bytes / AGENTS / 1e3,
        ),
    ]
