"""Many sleeping actors, each with an alarm: memory, start-up and latency at two sizes."""

import random
import statistics
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cache

from harness import systems
from harness.checks import expect, until
from harness.client import Connection
from harness.plan import Plan
from harness.report import Row, Target
from harness.suites.actors import Counters
from harness.suites.languages import started, timed_call
from harness.suites.runs import DAY_MS, sample

# Small enough for the smaller size to fill them, so that only growth beyond them shows.
CACHES = ("--cache-mib", "16", "--slots", "256")
STEP = 10
WRITES = 2_000
ALARM_SECONDS = 30


@dataclass
class Population:
    """A server's counters, and what has been measured of them."""

    size: int
    counters: Counters
    filled_mb: float
    restarted_mb: float
    start_seconds: float
    recovery_seconds: float
    writes_ms: list[float] = field(default_factory=list)

    def write(self, connection: Connection, number: int) -> None:
        """Increments a counter that has not been woken since the start."""
        path = self.counters.path(f"old-{number}", "increment")
        self.writes_ms.append(timed_call(connection, path, 1))

    @property
    def median_ms(self) -> float:
        return statistics.median(self.writes_ms)

    @property
    def p99_ms(self) -> float:
        return statistics.quantiles(self.writes_ms, n=100, method="inclusive")[-1]

    def check(self) -> None:
        counters, client = self.counters, self.counters.server.client
        actors = client.listed("/v1/apps/counter/actors?limit=1000")
        expect("actors", sum(actor["name"].startswith("old-") for actor in actors), self.size)
        for number in sample(self.size):
            actor = client.get_json(counters.actor(f"old-{number}"))
            found = actor["alarm"] is not None, len(actor["fields"]["postponed"])
            expect("an actor's alarm and postponed increments", found, (True, 1))

        def has_fired() -> bool:
            return bool(client.get_json(counters.actor("soon"))["fields"]["count"] == 1)

        client.post(counters.path("soon", "increment-later"), {"ms": 100})
        until("an alarm has fired ahead of the others", has_fired, ALARM_SECONDS)


def fill(counters: Counters, size: int) -> None:
    def add(connection: Connection, number: int) -> None:
        connection.post(counters.path(f"old-{number}", "increment-later"), {"ms": DAY_MS})

    counters.server.client.fill("actors", size, add)


@contextmanager
def population(size: int) -> Iterator[Population]:
    """A server that was filled, killed, started, stopped and started again."""
    with systems.scratch("torpor") as folder:

        def serving() -> AbstractContextManager[tuple[Counters, float]]:
            return started(systems.torpor_in(folder, "counter", *CACHES), "counter")

        with serving() as (counters, _):
            fill(counters, size)
            filled = counters.server.process.resident_bytes()
            counters.server.process.crash()
        with serving() as (_, recovery):
            pass
        with serving() as (counters, start):
            restarted = counters.server.process.resident_bytes()
            found = Population(size, counters, filled / 1e6, restarted / 1e6, start, recovery)
            yield found
            found.check()


@cache
def populations(many: int) -> tuple[Population, Population]:
    """The smaller and the larger. They take turns at the writes, so both meet the same disk."""
    with (
        population(many) as large,
        population(many // STEP) as small,
        large.counters.server.client.connect() as to_large,
        small.counters.server.client.connect() as to_small,
    ):
        for number in random.Random(0).sample(range(small.size), min(WRITES, small.size)):
            small.write(to_small, number)
            large.write(to_large, number * STEP)
    return small, large


def size_rows(plan: Plan, size: int) -> list[Row]:
    def found() -> Population:
        return next(each for each in populations(plan.sizes.actors) if each.size == size)

    at, quick = f"{size:,} actors", Target("at most", 2)
    return [
        plan.alone(f"{at}: memory once filled", "MB", None, lambda: found().filled_mb),
        plan.alone(f"{at}: memory after a restart", "MB", None, lambda: found().restarted_mb),
        plan.alone(f"{at}: start-up", "s", quick, lambda: found().start_seconds),
        plan.alone(f"{at}: start-up after kill -9", "s", quick, lambda: found().recovery_seconds),
        plan.alone(f"{at}: write that wakes, median", "ms", None, lambda: found().median_ms),
        plan.alone(f"{at}: write that wakes, 99th percentile", "ms", None, lambda: found().p99_ms),
    ]


def run(plan: Plan) -> list[Row]:
    few, many = plan.sizes.actors // STEP, plan.sizes.actors
    # The aim is 1. The rest allows for noise.
    level = Target("at most", 1.25)
    return [
        *size_rows(plan, few),
        *size_rows(plan, many),
        plan.alone(
            f"memory once filled, {many:,} over {few:,}",
            "times",
            level,
            lambda: populations(many)[1].filled_mb / populations(many)[0].filled_mb,
        ),
        plan.alone(
            f"median write, {many:,} over {few:,}",
            "times",
            level,
            lambda: populations(many)[1].median_ms / populations(many)[0].median_ms,
        ),
    ]
