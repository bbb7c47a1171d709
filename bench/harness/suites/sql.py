"""An actor's SQL: durable inserts, a wake with an indexed read, and a search among vectors."""

import time
from dataclasses import dataclass
from functools import cache, partial
from statistics import median
from typing import Any

from harness import BENCH, systems
from harness.checks import expect, expect_between, until
from harness.client import Client
from harness.load import drive
from harness.plan import Plan
from harness.report import Row, Target
from harness.suites.actors import CLIENTS, WARM_UP_SECONDS
from harness.systems import System

TABLES = BENCH / "guests" / "tables"
FEW_ROWS = 10_000
MANY_ROWS = 1_000_000
VECTORS = 10_000
SAMPLES = 21
RESTARTS = 3
SOON_IDLE = ("--idle-timeout", "100ms")
JOTTING = '{"text": "a short note"}'


def inserts_per_second(system: System, actors: int, seconds: int) -> float:
    if system is System.TORPOR:
        serving = systems.torpor("notes")
        path = "/v1/apps/notes/actors/notebook/n-{}/call/jot"
    else:
        serving = systems.workerd()
        path = "/notebook/n-{}/jot"
    with serving as server:
        client = server.client

        def jot_in_each() -> list[int]:
            return client.post_each([path.format(n) for n in range(actors)], {"text": "a mark"})

        expect("the first ids", jot_in_each(), [1] * actors)
        load = partial(drive, client, path, clients=CLIENTS, actors=actors, body=JOTTING)
        warm_up = load(seconds=WARM_UP_SECONDS)
        timed = load(seconds=seconds)
        # An id counts its table's rows. Each load ends with up to one request open for each client.
        rows = 2 * actors + warm_up.replies + timed.replies
        expect_between("the rows", sum(jot_in_each()), rows, rows + 2 * CLIENTS)
        return timed.per_second


@dataclass(frozen=True)
class Table:
    """An actor of the guest `tables`."""

    client: Client
    name: str

    @property
    def path(self) -> str:
        return f"/v1/apps/tables/actors/table/{self.name}"

    def fill(self, method: str, count: int, per_call: int) -> None:
        for first in range(0, count, per_call):
            batch = {"first": first, "count": per_call}
            added = self.client.post(f"{self.path}/call/{method}", batch)
            expect("the rows added", added, per_call)

    def wait_until_evicted(self) -> None:
        until(f"{self.name} is evicted", lambda: not self.client.get_json(self.path)["resident"])

    def read_ms(self, number: int) -> float:
        about, ms = self._timed("about", {"email": f"person{number:07}@example.com"})
        expect("the row", about, f"This is a line about person {number}")
        return ms

    def search_ms(self, number: int) -> float:
        ids, ms = self._timed("nearest", {"id": number})
        expect("the nearest, and how many", (ids[0], len(set(ids))), (number, 10))
        return ms

    def _timed(self, method: str, arguments: object) -> tuple[Any, float]:
        with self.client.connect() as connection:
            connection.get("/livez")
            began = time.perf_counter()
            answer = connection.post(f"{self.path}/call/{method}", arguments)
            return answer, (time.perf_counter() - began) * 1000


def spread(count: int) -> range:
    """Numbers from all over a table, so that no two reads want the same leaf."""
    return range(count // SAMPLES // 2, count, count // SAMPLES)[:SAMPLES]


@cache
def wake_ms() -> dict[int, float]:
    """By the number of rows. The two actors take turns, in a server that did not write them."""
    with systems.scratch("torpor") as folder:
        with systems.torpor_in(folder, TABLES) as server:
            for size in (FEW_ROWS, MANY_ROWS):
                Table(server.client, str(size)).fill("add-people", size, FEW_ROWS)
        times: dict[int, list[float]] = {FEW_ROWS: [], MANY_ROWS: []}
        with systems.torpor_in(folder, TABLES, *SOON_IDLE) as server:
            for sample in range(SAMPLES):
                for size, taken in times.items():
                    table = Table(server.client, str(size))
                    table.wait_until_evicted()
                    taken.append(table.read_ms(spread(size)[sample]))
    return {size: median(taken) for size, taken in times.items()}


@dataclass(frozen=True)
class Searches:
    """Medians, in milliseconds."""

    resident: float
    evicted: float
    restarted: float


@cache
def searches() -> Searches:
    with systems.scratch("torpor") as folder:
        with systems.torpor_in(folder, TABLES) as server:
            table = Table(server.client, "vectors")
            table.fill("add-chunks", VECTORS, 500)
            resident = [table.search_ms(number) for number in spread(VECTORS)]
        evicted = []
        restarted = []
        for _ in range(RESTARTS):
            with systems.torpor_in(folder, TABLES, *SOON_IDLE) as server:
                # Another actor pays for what a server does only at its first query.
                server.client.post(f"{Table(server.client, 'other').path}/call/nearest", {"id": 0})
                table = Table(server.client, "vectors")
                restarted.append(table.search_ms(0))
                for number in spread(VECTORS)[:3]:
                    table.wait_until_evicted()
                    evicted.append(table.search_ms(number))
    return Searches(median(resident), median(evicted), median(restarted))


def insert_row(plan: Plan, actors: int, label: str) -> Row:
    return plan.row(
        f"{CLIENTS} clients, {label}",
        "inserts/s",
        Target("at least", 4, (System.WORKERD,)),
        lambda system: inserts_per_second(system, actors, plan.seconds),
        among=(System.TORPOR, System.WORKERD),
    )


def run(plan: Plan) -> list[Row]:
    wake = "a wake and an indexed read"
    search = f"the 10 nearest of {VECTORS:,} vectors of 768"
    in_time = Target("at most", 50)
    return [
        insert_row(plan, 1, "1 actor"),
        insert_row(plan, 1_000, "1,000 actors"),
        plan.alone(f"{wake}, {FEW_ROWS:,} rows", "ms", None, lambda: wake_ms()[FEW_ROWS]),
        plan.alone(f"{wake}, {MANY_ROWS:,} rows", "ms", None, lambda: wake_ms()[MANY_ROWS]),
        plan.alone(
            "the larger over the smaller",
            "times",
            Target("at most", 2),
            lambda: wake_ms()[MANY_ROWS] / wake_ms()[FEW_ROWS],
        ),
        plan.alone(f"{search}, resident", "ms", in_time, lambda: searches().resident),
        plan.alone(f"{search}, after an eviction", "ms", in_time, lambda: searches().evicted),
        plan.alone(f"{search}, after a restart", "ms", None, lambda: searches().restarted),
    ]
