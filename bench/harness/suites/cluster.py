"""Nodes on PostgreSQL: the rate and cost of writes, forwarding, and failing over."""

import secrets
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache

from harness import BenchError, systems
from harness.checks import expect, until
from harness.client import Connection, Refused
from harness.plan import Plan
from harness.postgres import Postgres, postgres
from harness.process import cpu_seconds
from harness.report import Row, Target
from harness.suites.actors import CLIENTS, WARM_UP_SECONDS, Counters, existing, median
from harness.systems import System

ACTORS = 1_000
STORED_ACTORS = 5_000
SHARDS = 256
# Longer than a node takes to notice another, and to hand over an idle shard.
STEADY_SECONDS = 1.5
PATIENCE_SECONDS = 60


def shard(name: str) -> int:
    """A counter's shard, as `CellId::new` works it out. It is part of the stored format."""
    return zlib.crc32(f"acounter\0counter\0{name}\0".encode()) % SHARDS


def owners(node: Counters) -> list[str | None]:
    return list(node.server.client.get_json("/v1/cluster")["shards"])


def node_id(node: Counters) -> str:
    return str(node.server.client.get_json("/v1/cluster")["node"])


@contextmanager
def cluster(size: int) -> Iterator[tuple[Postgres, Sequence[Counters]]]:
    """A new database and its nodes, once they have shared out the shards."""
    with postgres() as database, ExitStack() as stack:
        env = {name: secrets.token_hex(32) for name in ("TORPOR_MASTER_KEY", "TORPOR_ADMIN_TOKEN")}
        serving = (systems.torpor("counter", "--store", database.url, env=env) for _ in range(size))
        nodes = [Counters(stack.enter_context(each)) for each in serving]

        def steady() -> bool:
            before = owners(nodes[0])
            time.sleep(STEADY_SECONDS)
            return set(before) == set(map(node_id, nodes)) and before == owners(nodes[0])

        until("the nodes have shared out the shards", steady, PATIENCE_SECONDS)
        yield database, nodes


@dataclass(frozen=True)
class Capacity:
    """What one node and its database came to."""

    per_second: float
    node_cpu_us: float
    database_cpu_us: float
    bytes_per_actor: float


@cache
def capacity(seconds: int) -> Capacity:
    with cluster(1) as (database, [node]):

        def stored_bytes() -> int:
            return int(database.value("SELECT pg_total_relation_size('torpor.rows')"))

        # Before any update, as new rows would reuse the room of dead ones.
        node.create("old", ACTORS)
        empty = stored_bytes()
        node.create("added", STORED_ACTORS)
        growth = stored_bytes() - empty

        pids = node.server.process.child.pid, database.pid
        warm_up = node.load("old", "increment", CLIENTS, ACTORS, WARM_UP_SECONDS)
        before = {pid: cpu_seconds(pid) for pid in pids}
        load = node.load("old", "increment", CLIENTS, ACTORS, seconds)
        node_us, database_us = ((cpu_seconds(pid) - before[pid]) * 1e6 for pid in pids)
        node.check("old", ACTORS, ACTORS + warm_up.replies + load.replies, 2 * CLIENTS)
        if min(growth, node_us, database_us) <= 0:
            raise BenchError("the table did not grow, or the node or the database used no CPU")
        return Capacity(
            load.per_second,
            node_us / load.replies,
            database_us / load.replies,
            growth / STORED_ACTORS,
        )


def writes_per_second(system: System, seconds: int) -> float:
    if system is System.TORPOR:
        return capacity(seconds).per_second
    return existing(system, "increment", CLIENTS, ACTORS, seconds).per_second


def has_had_turns(node: Counters) -> bool:
    lines = node.server.client.get("/metrics").splitlines()
    return any(float(line.split()[-1]) for line in lines if line.startswith(b"torpor_turns_total{"))


@dataclass(frozen=True)
class Hop:
    """The medians of one call, sent to its actor's owner and to another node."""

    local_ms: float
    forwarded_ms: float


@cache
def hops(seconds: int) -> dict[str, Hop]:
    """By method."""
    with cluster(2) as (_, nodes):
        before = owners(nodes[0])
        owner, other = sorted(nodes, key=lambda node: node_id(node) != before[shard("old-0")])
        other.create("old", 1)
        warm_up = other.load("old", "increment", 1, 1, WARM_UP_SECONDS)
        loads = {
            method: [node.load("old", method, 1, 1, seconds) for node in (owner, other)]
            for method in ("increment", "get")
        }
        writes = [warm_up, *loads["increment"]]
        other.check("old", 1, 1 + sum(load.replies for load in writes), len(writes))
        expect("the shards' owners", owners(other), before)
        found = has_had_turns(owner), has_had_turns(other)
        expect("whether the owner and the other node had turns", found, (True, False))
        return {method: Hop(*map(median, pair)) for method, pair in loads.items()}


def increment_once_served(connection: Connection, path: str) -> int:
    counts: list[int] = []

    def served() -> bool:
        try:
            counts.append(connection.post(path))
        except Refused as refusal:
            if refusal.status != 503:
                raise
        return bool(counts)

    until(f"{path} is served", served, PATIENCE_SECONDS)
    return counts[0]


def failover_seconds() -> float:
    """From the kill until the dead node's counters, one for each shard, have taken a write."""
    with cluster(2) as (_, [victim, survivor]):
        survivor.create("old", ACTORS)
        before, dead = owners(survivor), node_id(victim)
        names = (f"old-{number}" for number in range(ACTORS))
        orphans = {shard(name): name for name in names if before[shard(name)] == dead}
        paths = [survivor.path(name, "increment") for name in orphans.values()]
        expect("whether the node to kill had turns", has_had_turns(victim), True)

        began = time.perf_counter()
        victim.server.process.crash()
        counts = survivor.server.client.each(paths, increment_once_served)
        elapsed = time.perf_counter() - began

        expect("the counts after the kill", set(counts), {2})
        expect("the shards' owners", set(owners(survivor)), {node_id(survivor)})
        survivor.check("old", ACTORS, ACTORS + len(paths), 0)
        return elapsed


def hop_rows(plan: Plan, call: str, method: str) -> list[Row]:
    def hop() -> Hop:
        return hops(plan.seconds)[method]

    return [
        plan.alone(f"1 client, local {call}, median", "ms", None, lambda: hop().local_ms),
        plan.alone(f"1 client, forwarded {call}, median", "ms", None, lambda: hop().forwarded_ms),
        plan.alone(
            f"what forwarding adds to a {call}",
            "ms",
            None,
            lambda: hop().forwarded_ms - hop().local_ms,
        ),
    ]


def run(plan: Plan) -> list[Row]:
    seconds = plan.seconds
    return [
        plan.row(
            f"one node, {CLIENTS} clients, {ACTORS:,} actors",
            "writes/s",
            Target("at least", 3, (System.RESTATE,)),
            lambda system: writes_per_second(system, seconds),
            among=(System.TORPOR, System.RESTATE),
        ),
        plan.alone("the node's CPU per write", "µs", None, lambda: capacity(seconds).node_cpu_us),
        plan.alone(
            "PostgreSQL's CPU per write", "µs", None, lambda: capacity(seconds).database_cpu_us
        ),
        plan.alone(
            "PostgreSQL's space per actor", "bytes", None, lambda: capacity(seconds).bytes_per_actor
        ),
        *hop_rows(plan, "write", "increment"),
        *hop_rows(plan, "read", "get"),
        plan.alone("failing over after kill -9", "s", Target("at most", 10), failover_seconds),
    ]
