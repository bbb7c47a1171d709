"""A request through an app's own handler, in TypeScript, to a durable counter."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

from harness import BENCH, LOOPBACK, systems
from harness.client import Client
from harness.plan import Plan
from harness.process import cpu_seconds, free_ports
from harness.report import Row, Target
from harness.suites.actors import CLIENTS, WARM_UP_SECONDS, Counters
from harness.systems import System

GUEST = BENCH / "guests" / "handler"
SYSTEMS = (System.TORPOR, System.WORKERD)


class RoutedCounters(Counters):
    """Counters behind a handler, at the same paths in both systems."""

    def path(self, name: str, method: str) -> str:
        return f"/counter/{name}/{method}"


@dataclass(frozen=True)
class Figures:
    per_second: float
    cpu_ms: float


@contextmanager
def fresh(system: System) -> Iterator[Counters]:
    if system is System.WORKERD:
        with systems.workerd() as server:
            yield RoutedCounters(server)
        return
    [port] = free_ports(1)
    with systems.torpor(GUEST, "--web-listen", f"{LOOPBACK}:{port}") as server:
        yield RoutedCounters(replace(server, client=Client(port)))


@cache
def figures(system: System, actors: int, seconds: int) -> Figures:
    with fresh(system) as counters:
        counters.create("old", actors)
        warm_up = counters.load("old", "increment", CLIENTS, actors, WARM_UP_SECONDS)
        pid = counters.server.process.child.pid
        before = cpu_seconds(pid)
        load = counters.load("old", "increment", CLIENTS, actors, seconds)
        cpu_ms = (cpu_seconds(pid) - before) * 1e3 / load.replies
        counters.check("old", actors, actors + warm_up.replies + load.replies, 2 * CLIENTS)
        return Figures(load.per_second, cpu_ms)


def rows(plan: Plan, actors: int, label: str) -> list[Row]:
    measured = partial(figures, actors=actors, seconds=plan.seconds)
    return [
        plan.row(
            f"{CLIENTS} clients, {label}",
            "writes/s",
            Target("at least", 3, (System.WORKERD,)),
            lambda system: measured(system).per_second,
            among=SYSTEMS,
        ),
        plan.row(
            f"{label}, the server's CPU a request",
            "ms",
            None,
            lambda system: measured(system).cpu_ms,
            among=SYSTEMS,
        ),
    ]


def run(plan: Plan) -> list[Row]:
    return [*rows(plan, 1, "1 actor"), *rows(plan, 1_000, "1,000 actors")]
