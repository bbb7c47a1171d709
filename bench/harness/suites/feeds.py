"""Feeds: the memory of an open one, and the time from a model's token to the client's socket."""

import json
import socket
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from http.client import HTTPConnection, HTTPResponse
from typing import Any

from harness import LOOPBACK, BenchError, systems
from harness.checks import expect
from harness.client import TIMEOUT_SECONDS, Client
from harness.plan import Plan
from harness.report import Row, Target
from harness.systems import Server

APP = "/v1/apps/assistant"
FEEDS = 5_000
RUNS = 500
TOKENS = 1_000
WARM_UP_TOKENS = 100
GAP_SECONDS = 0.005


@dataclass(frozen=True)
class Answer:
    """A model's open answer in OpenAI's streamed form, which this process writes."""

    connection: socket.socket

    def _event(self, delta: object, reason: str | None) -> None:
        chunk = {"choices": [{"index": 0, "delta": delta, "finish_reason": reason}]}
        self.connection.sendall(f"data: {json.dumps(chunk)}\n\n".encode())

    def say(self, text: str) -> None:
        self._event({"content": text}, None)

    def end(self) -> None:
        self._event({}, "stop")
        self.connection.sendall(b"data: [DONE]\n\n")
        self.connection.shutdown(socket.SHUT_WR)


@dataclass(frozen=True)
class Feed:
    """A run's feed as the AI SDK's stream."""

    response: HTTPResponse

    def next(self, kind: str) -> Any:
        """Reads on to the next chunk of that type."""
        while line := self.response.readline():
            if line.startswith(b"data: {") and (chunk := json.loads(line[6:]))["type"] == kind:
                return chunk
        raise BenchError(f"a feed ended before its `{kind}`")

    def expect_text(self, text: str) -> None:
        expect("a feed's text", self.next("text-delta")["delta"], text)

    def expect_end(self) -> None:
        expect("a feed's end", self.next("finish")["finishReason"], "stop")


@dataclass(frozen=True)
class Stage:
    """A server of the assistant example, and the socket at which it calls its model."""

    server: Server
    model: socket.socket
    stack: ExitStack

    def start(self, name: str) -> tuple[str, Answer]:
        """Starts a run. Returns its id and its model's answer, which has begun."""
        path = f"{APP}/actors/assistant/{name}/runs/chat"
        run = str(self.server.client.post(path, {"prompt": "hi"})["id"])
        connection = self.stack.enter_context(self.model.accept()[0])
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with connection.makefile("rb") as request:
            length = 0
            while line := request.readline().strip().lower():
                if line.startswith(b"content-length:"):
                    length = int(line.split(b":")[1])
            request.read(length)
        head = "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n"
        connection.sendall(head.encode())
        return run, Answer(connection)

    def follow(self, run: str) -> Feed:
        client = self.server.client
        http = HTTPConnection(LOOPBACK, client.port, timeout=TIMEOUT_SECONDS)
        self.stack.enter_context(closing(http))
        http.request("GET", f"{APP}/runs/{run}/feed?format=ai-sdk", headers=dict(client.headers))
        response = http.getresponse()
        expect("a feed's status", response.status, 200)
        return Feed(response)


@contextmanager
def fresh() -> Iterator[Stage]:
    with socket.create_server((LOOPBACK, 0)) as model:
        model.settimeout(TIMEOUT_SECONDS)
        url = Client(model.getsockname()[1]).url
        serving = systems.torpor("assistant", "--var", f"model_url={url}")
        with serving as server, ExitStack() as stack:
            yield Stage(server, model, stack)


def open_feed_kb() -> float:
    with fresh() as stage:
        answers = dict(stage.start(f"agent-{number}") for number in range(RUNS))
        for answer in answers.values():
            answer.say("first")

        def follow_each() -> list[tuple[str, Feed]]:
            feeds = [(run, stage.follow(run)) for run in answers]
            for _, feed in feeds:
                feed.expect_text("first")
            return feeds

        # These stay open, or the measured feeds would reuse their memory.
        feeds = follow_each()
        before = stage.server.process.resident_bytes()
        for _ in range(FEEDS // RUNS):
            feeds += follow_each()
        growth = stage.server.process.resident_bytes() - before
        if growth <= 0:
            raise BenchError(f"the resident set changed by {growth} bytes, which hides the feeds")

        for run, answer in answers.items():
            answer.say(run)
            answer.end()
        for run, feed in feeds:
            feed.expect_text(run)
            feed.expect_end()
        return growth / FEEDS / 1e3


@cache
def delays_ms() -> list[float]:
    """For each token, the time from before the model's write to after the client's read."""
    with fresh() as stage:
        run, answer = stage.start("agent")
        feed = stage.follow(run)
        delays = []
        for number in range(WARM_UP_TOKENS + TOKENS):
            time.sleep(GAP_SECONDS)
            began = time.perf_counter()
            answer.say(f"{number} ")
            feed.expect_text(f"{number} ")
            delays.append((time.perf_counter() - began) * 1e3)
        answer.end()
        feed.expect_end()
        return delays[WARM_UP_TOKENS:]


def run(plan: Plan) -> list[Row]:
    token = "from a model's token to the client"
    in_time = Target("at most", 5)
    return [
        plan.alone(f"{FEEDS:,} open feeds, each", "KB", Target("at most", 50), open_feed_kb),
        plan.alone(f"{token}, median", "ms", in_time, lambda: statistics.median(delays_ms())),
        plan.alone(
            f"{token}, 99th percentile",
            "ms",
            in_time,
            lambda: statistics.quantiles(delays_ms(), n=100)[98],
        ),
    ]
