"""A long mixed load with retention on: whether memory and the data folder level off."""

import io
import json
import statistics
import struct
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

from harness import ROOT, systems
from harness.checks import expect, expect_between, until
from harness.client import Client
from harness.load import drive
from harness.plan import Plan
from harness.report import Row, Target
from harness.suites.actors import Counters
from harness.suites.governance import chain_length, completed_with, settle
from harness.suites.runs import APP, WORKERS

COUNTERS = "/v1/apps/counter/actors/counter"
# Small enough to be full before the middle third.
CACHES = ("--cache-mib", "16", "--slots", "256")
ACTORS = 1_000
CLIENTS = 4
ROUNDS_PER_THIRD = 10
SHORTEST_ROUND_SECONDS = 3
RETENTIONS_PER_SOAK = 20
# In a backup, the length that stands for a deletion.
DELETED = 0xFFFFFFFF


@dataclass(frozen=True)
class Traffic:
    """One part of the mix, and how many runs each of its requests makes."""

    path: str
    body: str
    patterns: Sequence[str]
    runs: int = 0

    def drive(self, client: Client, seconds: int) -> int:
        """Returns the number of replies."""
        return drive(
            client,
            self.path,
            clients=CLIENTS,
            actors=ACTORS,
            seconds=seconds,
            body=self.body,
            patterns=self.patterns,
        ).replies


def runs_of(handler: str, body: object, output: str, runs: int) -> Traffic:
    path = f"{WORKERS}/w-{{}}/runs/{handler}?wait=20s"
    return Traffic(path, json.dumps(body), completed_with(output), runs)


MIX = {
    "writes": Traffic(COUNTERS + "/writes-{}/call/increment", "{}", ["^%d+$"]),
    "alarms": Traffic(COUNTERS + "/alarms-{}/call/increment-later", '{"ms": 100}', ["^null$"]),
    "steps": runs_of("steps", {"steps": 10}, "10", 1),
    "waits": runs_of("wait", {"signal": "s", "timeouts_ms": [50]}, "%[null%]", 1),
    "children": runs_of("fan-out", {"children": 2}, "2", 3),
}


@dataclass(frozen=True)
class Reading:
    """Taken after a round."""

    memory_mb: float
    disk_mb: float
    audit_mb: float


@dataclass(frozen=True)
class Stored:
    """The bytes of a store's keys and values."""

    audit: int
    rest: int


@dataclass(frozen=True)
class Soak:
    readings: Sequence[Reading]
    calls: int
    runs: int
    first: Stored
    last: Stored

    @property
    def left_per_run(self) -> float:
        return (self.last.rest - self.first.rest) / self.runs

    def peak(self, third: int, figure: Callable[[Reading], float]) -> float:
        """The highest in that third, counted from 0."""
        rounds = len(self.readings) // 3
        return max(map(figure, self.readings[third * rounds : (third + 1) * rounds]))


def audit_bytes(client: Client) -> float:
    """The chain's size as text, judged by its newest entries."""
    entries = client.get_json(f"{APP}/audit?reverse=true")["items"]
    sizes = (len(json.dumps(entry, separators=(",", ":"))) for entry in entries)
    return statistics.fmean(sizes) * chain_length(client)


def stored(client: Client) -> Stored:
    """Read from a backup, whose format is in docs/operations.md."""
    audit: dict[bytes, int] = {}
    rest: dict[bytes, int] = {}
    backup = io.BytesIO(client.get("/v1/backup"))
    backup.readline()
    while True:
        key_length, value_length = struct.unpack("!II", backup.read(8))
        if not key_length:
            return Stored(sum(audit.values()), sum(rest.values()))
        key = backup.read(key_length)
        if value_length == DELETED:
            rest.pop(key, None)
        else:
            is_entry = b',"signature":"' in backup.read(value_length)[-200:]
            (audit if is_entry else rest)[key] = key_length + value_length


def check(counters: Counters, replies: Counter[str], rounds: int, signed: int) -> None:
    # Each load of each round ends with up to one request in flight for each client.
    client, unanswered = counters.server.client, rounds * CLIENTS
    counters.check("writes", ACTORS, replies["writes"], unanswered)

    def alarms_have_fired() -> bool:
        return sum(counters.call_each("alarms", ACTORS, "get")) >= replies["alarms"]

    until("every alarm has fired", alarms_have_fired)
    counters.check("alarms", ACTORS, replies["alarms"], unanswered)

    least = sum(replies[name] * traffic.runs for name, traffic in MIX.items())
    most = least + unanswered * sum(traffic.runs for traffic in MIX.values())
    expect_between("the runs in the audit chain", signed, least, most)
    expect("the chain's fault", client.get_json(f"{APP}/audit/check")["fault"], None)

    def no_run_is_left() -> bool:
        return next(client.listed(f"{APP}/runs?limit=1"), None) is None

    until("retention has removed every run", no_run_is_left)


@cache
def soak(seconds: int) -> Soak:
    rounds = 3 * min(ROUNDS_PER_THIRD, seconds // (3 * SHORTEST_ROUND_SECONDS))
    flags = "--app", str(ROOT / "examples" / "counter"), *CACHES
    systems.precompile("counter")
    retention_seconds = max(1, seconds // RETENTIONS_PER_SOAK)
    with (
        systems.scratch("torpor") as folder,
        # Before the server, so that an interruption stops that first.
        ThreadPoolExecutor(len(MIX)) as pool,
        systems.torpor_in(folder, "pipeline", *flags) as server,
    ):
        client = server.client
        client.patch(f"{APP}/settings", {"retention": f"{retention_seconds}s"})
        # The actors themselves are not what a run leaves.
        for traffic in (MIX["writes"], MIX["alarms"]):
            client.post_each(
                [traffic.path.format(number) for number in range(ACTORS)], json.loads(traffic.body)
            )
        first = stored(client)
        before, readings, replies = chain_length(client), [], Counter(writes=ACTORS, alarms=ACTORS)
        for number in range(1, rounds + 1):
            answered = pool.map(lambda each: each.drive(client, seconds // rounds), MIX.values())
            replies.update(dict(zip(MIX, answered, strict=True)))
            memory, disk = (
                server.process.resident_bytes() / 1e6,
                systems.disk_bytes(folder / "data") / 1e6,
            )
            readings.append(Reading(memory, disk, audit_bytes(client) / 1e6))
            progress = f"round {number} of {rounds}: memory {memory:.0f} MB, disk {disk:.0f} MB"
            print(progress, file=sys.stderr)
        signed = settle(client) - before
        check(Counters(server), replies, rounds, signed)
        # The pass that removed the last run may still be at the evaluations and events.
        client.post(f"{APP}/prune")
        calls = replies["writes"] + replies["alarms"] - 2 * ACTORS
        return Soak(readings, calls, signed, first, stored(client))


def level_rows(
    plan: Plan, what: str, target: Target | None, figure: Callable[[Reading], float]
) -> list[Row]:
    def peak(third: int) -> float:
        return soak(plan.sizes.soak_seconds).peak(third, figure)

    return [
        plan.alone(f"{what}, peak of the middle third", "MB", None, lambda: peak(1)),
        plan.alone(f"{what}, peak of the last third", "MB", None, lambda: peak(2)),
        plan.alone(f"{what}, last over middle", "times", target, lambda: peak(2) / peak(1)),
    ]


def run(plan: Plan) -> list[Row]:
    seconds = plan.sizes.soak_seconds
    # Steady growth from nothing would give 1.5.
    level = Target("at most", 1.1)
    return [
        plan.alone(f"calls in {seconds} s", "calls", None, lambda: soak(seconds).calls),
        plan.alone(f"runs in {seconds} s", "runs", None, lambda: soak(seconds).runs),
        *level_rows(plan, "memory", level, lambda reading: reading.memory_mb),
        *level_rows(plan, "disk", None, lambda reading: reading.disk_mb),
        # Retention never removes an audit entry.
        *level_rows(
            plan, "disk less the audit chain", level, lambda each: each.disk_mb - each.audit_mb
        ),
        plan.alone(
            "stored after retention: the audit chain, per run",
            "bytes",
            None,
            lambda: soak(seconds).last.audit / soak(seconds).runs,
        ),
        plan.alone(
            "stored after retention: all else, per run",
            "bytes",
            None,
            lambda: soak(seconds).left_per_run,
        ),
    ]
