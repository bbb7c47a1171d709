"""What is particular to Python in a guest."""

import random
import secrets
import sys
import time
import uuid
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import tomli_w
from torpor import Actor, Error, Run, Socket, http, on_message, run

GENERATOR = random.Random()
SEEDED = random.Random(7)
PROMPT = (Path(__file__).parent / "prompt.txt").read_text()


def draw() -> list[str]:
    sources = [random.random, GENERATOR.random, random.Random().random, secrets.token_hex]
    sources += [lambda: random.gauss(0, 1), uuid.uuid4, uuid.uuid7, uuid.uuid1]
    return [str(source()) for source in sources]


def clocks() -> list[float]:
    return [time.time(), time.monotonic(), time.perf_counter(), datetime.now().timestamp()]


class Probe(Actor):
    id: uuid.UUID = field(default_factory=uuid.uuid4)
    count: int = 0
    notes: list[Any] = field(default_factory=list)
    kept: Later | None = None  # noqa: F821 (the guest's Python reads hints late)

    def keep(self, later: Later) -> None:  # noqa: F821
        self.kept = later

    def evaluate(self, source: str) -> Any:
        """Executes statements, and returns what they leave in `result`."""
        names = {**globals(), "self": self}
        exec(source, names)
        return names.get("result")

    def library(self) -> list[str]:
        parsed = datetime.strptime("2030-01-02", "%Y-%m-%d")
        return [tomli_w.dumps({"a": 1}), PROMPT, f"{parsed:%A}", sys.version[:4]]

    def fetch(self, url: str, times: int) -> list[str]:
        """The distinct outcomes of many requests."""
        outcomes = set()
        for _ in range(times):
            try:
                outcomes.add(http.post(url, body=b"x").text)
            except Error as error:
                outcomes.add(error.code)
        return sorted(outcomes)

    def chained(self) -> None:
        try:
            {}["absent"]
        except KeyError as error:
            raise ValueError("outer") from error

    @on_message
    def hear(self, socket: Socket, message: str | bytes) -> None:
        raise RuntimeError("private")

    def note(self, value: Any) -> None:
        self.notes.append(value)

    @run
    @staticmethod
    def draws(run: Run) -> list[Any]:
        def body(_: object) -> list[str]:
            time.sleep(0.01)
            return draw()

        seen = [draw(), clocks(), run.step("draw", body), draw(), clocks(), SEEDED.random()]
        run.own(Probe).note(seen)
        run.signal("go")
        return seen

    @run
    @staticmethod
    def untyped_step(run: Run) -> None:
        run.step("id", lambda _: uuid.uuid4())

    @run
    @staticmethod
    def sleep_for_ever(run: Run) -> None:
        run.sleep(timedelta.max)


@dataclass
class Later:
    number: int
