"""A durable counter over HTTP: throughput, latency and memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

from harness import BenchError, systems
from harness.load import Load, drive
from harness.machine import floor_ms
from harness.plan import Plan
from harness.report import Row, Target
from harness.systems import Server, System

CLIENTS = 64
WARM_UP_SECONDS = 2
WARM_UP_COUNTERS = 200
RESIDENT_COUNTERS = 2_000


@dataclass(frozen=True)
class Counters:
    """A server's counters. Each is named by a group and a number."""

    server: Server
    app: str = "counter"

    def actor(self, name: str) -> str:
        """Torpor's route of that counter."""
        return f"/v1/apps/{self.app}/actors/counter/{name}"

    def path(self, name: str, method: str) -> str:
        if self.server.system is System.TORPOR:
            return f"{self.actor(name)}/call/{method}"
        return f"/counter/{name}/{method}"

    def call_each(self, group: str, count: int, method: str) -> list[int]:
        paths = [self.path(f"{group}-{number}", method) for number in range(count)]
        return self.server.client.post_each(paths)

    def create(self, group: str, count: int) -> None:
        if self.call_each(group, count, "increment") != [1] * count:
            raise BenchError("a new counter's first increment did not return 1")

    def load(self, group: str, method: str, clients: int, actors: int | None, seconds: int) -> Load:
        path = self.path(group + "-{}", method)
        return drive(self.server.client, path, clients=clients, actors=actors, seconds=seconds)

    def check(self, group: str, count: int, acknowledged: int, unanswered: int) -> None:
        """Each acknowledged increment must show, and at most `unanswered` more."""
        total = sum(self.call_each(group, count, "get"))
        if not acknowledged <= total <= acknowledged + unanswered:
            raise BenchError(
                f"the counters add up to {total}, but {acknowledged} increments were "
                f"acknowledged and at most {unanswered} were in flight"
            )


@contextmanager
def fresh(system: System) -> Iterator[Counters]:
    match system:
        case System.TORPOR:
            serving = systems.torpor("counter")
        case System.WORKERD:
            serving = systems.workerd()
        case System.RESTATE:
            serving = systems.restate("restate-counter.js")
    with serving as server:
        yield Counters(server)


@cache
def existing(system: System, method: str, clients: int, actors: int, seconds: int) -> Load:
    """Calls `method` on counters that are already stored and warm."""
    with fresh(system) as counters:
        counters.create("old", actors)
        warm_up = counters.load("old", method, clients, actors, WARM_UP_SECONDS)
        load = counters.load("old", method, clients, actors, seconds)
        if method == "increment":
            # Each of the two loads ends with up to one request in flight for each client.
            counters.check("old", actors, actors + warm_up.replies + load.replies, 2 * clients)
        else:
            counters.check("old", actors, actors, 0)
        return load


def first_writes(system: System, seconds: int) -> Load:
    """Increments counters that do not exist yet."""
    with fresh(system) as counters:
        counters.create("warm", WARM_UP_COUNTERS)
        counters.load("warm", "increment", 1, WARM_UP_COUNTERS, WARM_UP_SECONDS)
        load = counters.load("new", "increment", 1, None, seconds)
        counters.check("new", load.sent, load.replies, 1)
        return load


def kb_per_counter(system: System) -> float:
    with fresh(system) as counters:
        counters.create("warm", WARM_UP_COUNTERS)
        counters.load("warm", "increment", CLIENTS, WARM_UP_COUNTERS, WARM_UP_SECONDS)
        before = counters.server.process.resident_bytes()
        counters.create("added", RESIDENT_COUNTERS)
        growth = counters.server.process.resident_bytes() - before
        counters.check("added", RESIDENT_COUNTERS, RESIDENT_COUNTERS, 0)
        return growth / RESIDENT_COUNTERS / 1024


def median(load: Load) -> float:
    assert load.median_ms is not None, "only a load of one client has a median"
    return load.median_ms


@dataclass(frozen=True)
class LoneWrite:
    """The medians of one client's write, and of the two things that it cannot do without."""

    write_ms: float
    round_trip_ms: float
    sync_ms: float

    @property
    def over_floor(self) -> float:
        return self.write_ms / (self.round_trip_ms + self.sync_ms)


@cache
def lone_write(seconds: int) -> LoneWrite:
    """All three within seconds of each other, as the disk's speed drifts."""
    with fresh(System.TORPOR) as counters:
        counters.create("old", 1)
        warm_up = counters.load("old", "increment", 1, 1, WARM_UP_SECONDS)
        client = counters.server.client
        bare = drive(
            client, "/livez", clients=1, actors=1, seconds=seconds, body=None, patterns=["^ok"]
        )
        writes = counters.load("old", "increment", 1, 1, seconds)
        counters.check("old", 1, 1 + warm_up.replies + writes.replies, 2)
        return LoneWrite(median(writes), median(bare), floor_ms())


def run(plan: Plan) -> list[Row]:
    seconds = plan.seconds
    workerd = (System.WORKERD,)
    limit = Target("at least", 20, (System.WORKERD, System.RESTATE))
    return [
        plan.row(
            f"{CLIENTS} clients, 1 actor",
            "writes/s",
            Target("at least", 10, workerd),
            lambda system: existing(system, "increment", CLIENTS, 1, seconds).per_second,
        ),
        plan.row(
            f"{CLIENTS} clients, 1,000 actors",
            "writes/s",
            Target("at least", 10, (System.WORKERD, System.RESTATE)),
            lambda system: existing(system, "increment", CLIENTS, 1_000, seconds).per_second,
        ),
        plan.row(
            "1 client, write, median",
            "ms",
            Target("at most", 1, workerd),
            lambda system: median(existing(system, "increment", 1, 1, seconds)),
        ),
        plan.row(
            "1 client, read, median",
            "ms",
            Target("at most", 0.5, workerd),
            lambda system: median(existing(system, "get", 1, 1, seconds)),
        ),
        plan.row(
            "first write to a new actor, median",
            "ms",
            Target("at most", 0.25, workerd),
            lambda system: median(first_writes(system, seconds)),
        ),
        # Restate keeps no instance for an object, so it has nothing to compare here.
        plan.row(
            "memory per resident counter",
            "KB",
            Target("at most", 128),
            kb_per_counter,
            among=(System.TORPOR, System.WORKERD),
        ),
        # The first two rows' figures again, against a higher target.
        plan.row(
            f"the limit: {CLIENTS} clients, 1 actor",
            "writes/s",
            limit,
            lambda system: existing(system, "increment", CLIENTS, 1, seconds).per_second,
        ),
        plan.row(
            f"the limit: {CLIENTS} clients, 1,000 actors",
            "writes/s",
            limit,
            lambda system: existing(system, "increment", CLIENTS, 1_000, seconds).per_second,
        ),
        plan.alone(
            "a bare HTTP round trip, median", "ms", None, lambda: lone_write(seconds).round_trip_ms
        ),
        plan.alone("a bare fdatasync, median", "ms", None, lambda: lone_write(seconds).sync_ms),
        plan.alone("a write beside them, median", "ms", None, lambda: lone_write(seconds).write_ms),
        plan.alone(
            "the limit: that write over their sum",
            "times",
            Target("at most", 2),
            lambda: lone_write(seconds).over_floor,
        ),
    ]
