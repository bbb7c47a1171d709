"""Large values in an actor's storage: how fast they are written, and the memory that that takes."""

import secrets
import time
from dataclasses import dataclass
from functools import cache

from harness import systems
from harness.checks import expect
from harness.plan import Plan
from harness.report import Row
from harness.suites.history import PROBE
from harness.suites.runs import CACHE_MIB, sample

SIZES_KIB = (8, 64, 1024)
ACTORS = 16
# Many times what the commit log and the cache hold.
TOTAL_KIB = 512 << 10


@dataclass(frozen=True)
class Written:
    megabytes_per_second: float
    growth_mb: float


def path(number: int, method: str) -> str:
    return f"/v1/apps/probe/actors/store/s-{number % ACTORS}/call/{method}"


@cache
def write(kib: int) -> Written:
    value, count = secrets.token_hex(kib << 9), TOTAL_KIB // kib
    with systems.torpor(PROBE, "--cache-mib", str(CACHE_MIB)) as server:
        client, before, began = server.client, server.process.resident_bytes(), time.perf_counter()
        client.each(
            range(count),
            lambda connection, n: connection.post(path(n, "put"), {"entries": {str(n): value}}),
        )
        seconds, growth = time.perf_counter() - began, server.process.resident_bytes() - before
        for number in sample(count):
            stored = client.post(path(number, "get"), {"keys": [str(number)]})
            expect(f"that value {number} is whole", stored == [value], True)
        return Written(count * len(value) / 1e6 / seconds, growth / 1e6)


def rows(plan: Plan, kib: int) -> list[Row]:
    work = f"512 MiB in values of {kib:,} KiB"
    return [
        plan.alone(work, "MB/s", None, lambda: write(kib).megabytes_per_second),
        plan.alone(f"{work}, memory's growth", "MB", None, lambda: write(kib).growth_mb),
    ]


def run(plan: Plan) -> list[Row]:
    return [row for kib in SIZES_KIB for row in rows(plan, kib)]
