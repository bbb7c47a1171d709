"""The counter in each language: starting, waking, the rate of calls, and memory."""

import statistics
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from harness import BenchError, systems
from harness.checks import expect
from harness.client import Connection
from harness.plan import Plan
from harness.report import Row
from harness.suites.actors import CLIENTS, WARM_UP_SECONDS, Counters
from harness.systems import Server

APPS = {"Rust": "counter", "Python": "counter-python", "TypeScript": "counter-typescript"}

BUSY_COUNTERS = 100
RESIDENT_COUNTERS = 200


@dataclass(frozen=True)
class Figures:
    first_start_seconds: float
    restart_seconds: float
    wake_ms: float
    warm_ms: float
    per_second: float
    resident_kb: float
    proportional_kb: float


@contextmanager
def started(serving: AbstractContextManager[Server], app: str) -> Iterator[tuple[Counters, float]]:
    """The server's counters, and the seconds from launching it to a counter's first answer."""
    began = time.perf_counter()
    with serving as server:
        counters = Counters(server, app)
        counters.server.client.post(counters.path("first", "get"))
        yield counters, time.perf_counter() - began


def timed_call(connection: Connection, path: str, expected: int) -> float:
    """Returns the milliseconds that its caller waited."""
    began = time.perf_counter()
    answer = connection.post(path)
    elapsed = time.perf_counter() - began
    expect(path, answer, expected)
    return elapsed * 1e3


def compiled(folder: Path) -> dict[Path, int]:
    """When each entry of the code cache was written. Files with a suffix are its bookkeeping."""
    files = (folder / "data" / "code-cache").rglob("*")
    return {file: file.stat().st_mtime_ns for file in files if file.is_file() and not file.suffix}


def wake_and_warm_ms(counters: Counters) -> tuple[float, float]:
    """The medians of a read of a sleeping counter, and of a second one."""
    pairs = []
    with counters.server.client.connect() as connection:
        for name in (f"added-{number}" for number in range(RESIDENT_COUNTERS)):
            expect(f"{name} is awake", connection.get_json(counters.actor(name))["resident"], False)
            pairs.append([timed_call(connection, counters.path(name, "get"), 1) for _ in range(2)])
    wake, warm = map(statistics.median, zip(*pairs, strict=True))
    return wake, warm


def kb_per_counter(counters: Counters) -> tuple[float, float]:
    """By the resident set, and by the proportional one."""
    server = counters.server
    before = server.process.resident_bytes(), server.process.proportional_bytes()
    counters.create("added", RESIDENT_COUNTERS)
    resident = server.process.resident_bytes() - before[0]
    proportional = server.process.proportional_bytes() - before[1]
    if (growth := min(resident, proportional)) <= 0:
        raise BenchError(f"the memory changed by {growth} bytes, which hides the counters")
    actors = [counters.actor(f"added-{number}") for number in range(RESIDENT_COUNTERS)]
    awake = server.client.each(actors, lambda each, actor: each.get_json(actor)["resident"])
    expect("resident counters", sum(awake), RESIDENT_COUNTERS)
    return resident / RESIDENT_COUNTERS / 1024, proportional / RESIDENT_COUNTERS / 1024


@cache
def figures(app: str, seconds: int) -> Figures:
    with systems.scratch("torpor") as folder:
        with started(systems.serve(folder, app), app) as (_, first_start):
            pass
        code = compiled(folder)
        if not code:
            raise BenchError(f"the first start left no compiled code in {folder}")

        with started(systems.serve(folder, app), app) as (counters, restart):
            counters.create("busy", BUSY_COUNTERS)
            warm_up = counters.load("busy", "increment", CLIENTS, BUSY_COUNTERS, WARM_UP_SECONDS)
            load = counters.load("busy", "increment", CLIENTS, BUSY_COUNTERS, seconds)
            kb = kb_per_counter(counters)

        with started(systems.serve(folder, app), app) as (counters, _):
            acknowledged = BUSY_COUNTERS + warm_up.replies + load.replies
            counters.check("busy", BUSY_COUNTERS, acknowledged, 2 * CLIENTS)
            wake, warm = wake_and_warm_ms(counters)
        expect("the compiled code after two restarts", compiled(folder), code)
        return Figures(first_start, restart, wake, warm, load.per_second, *kb)


def language_rows(plan: Plan, language: str) -> list[Row]:
    def found() -> Figures:
        return figures(APPS[language], plan.seconds)

    busy = f"{CLIENTS} clients, {BUSY_COUNTERS} actors"
    return [
        plan.alone(f"{language}: first start", "s", None, lambda: found().first_start_seconds),
        plan.alone(f"{language}: restart", "s", None, lambda: found().restart_seconds),
        plan.alone(f"{language}: read that wakes, median", "ms", None, lambda: found().wake_ms),
        plan.alone(f"{language}: read when awake, median", "ms", None, lambda: found().warm_ms),
        plan.alone(f"{language}: {busy}", "writes/s", None, lambda: found().per_second),
        plan.alone(
            f"{language}: memory per resident counter", "KB", None, lambda: found().resident_kb
        ),
        plan.alone(
            f"{language}: the same, shared pages once", "KB", None, lambda: found().proportional_kb
        ),
    ]


def run(plan: Plan) -> list[Row]:
    return [row for language in APPS for row in language_rows(plan, language)]
