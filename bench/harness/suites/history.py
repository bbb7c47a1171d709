"""Sockets, triggers and the ledger: the memory of idling, and the cost of settling and growing."""

import json
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any

from harness import ROOT, BenchError, systems
from harness.checks import expect, until
from harness.client import Client, Connection
from harness.plan import Plan
from harness.report import Row, Target
from harness.systems import Server
from harness.websocket import WebSocket

ROOM = "/v1/apps/chat/actors/room"
ORDER = "/v1/apps/orders/actors/order"
BOOK = "/v1/apps/probe/actors/book/a"
PROBE = ROOT / "tests" / "guests" / "probe"

ROOMS = 250
SOCKETS_PER_ROOM = 20
IDLE_SECONDS = 1
# Ample for an eviction, but less than the default idle timeout.
EVICTION_SECONDS = 30

ORDERS = 10_000
WARM_UP_ORDERS = 500

FEW_FACTS = 1_000
MANY_FACTS = 1_000_000
FACTS_AT_ONCE = 5_000
APPENDS = 200
WARM_UP_APPENDS = 500


def paths(actors: str, group: str, count: int) -> list[str]:
    return [f"{actors}/{group}-{number}" for number in range(count)]


def bytes_asleep(server: Server, rooms: Sequence[str]) -> int:
    """The server's resident set, once none of the rooms has an instance."""

    def asleep() -> bool:
        return not any(server.client.each(rooms, lambda each, at: each.get_json(at)["resident"]))

    time.sleep(IDLE_SECONDS)
    until("no room has an instance", asleep, EVICTION_SECONDS)
    return server.process.resident_bytes()


def idle_socket_kb() -> float:
    serving = systems.torpor("chat", "--idle-timeout", f"{IDLE_SECONDS}s")
    with serving as server, ExitStack() as stack:

        def join(room: str) -> WebSocket:
            return stack.enter_context(closing(WebSocket.open(server.client, f"{room}/socket")))

        # These stay open, or the measured sockets would reuse their memory.
        warm = paths(ROOM, "warm", ROOMS)
        for room in warm:
            join(room)
        before = bytes_asleep(server, warm)

        rooms = paths(ROOM, "added", ROOMS)
        sockets = {room: [join(room) for _ in range(SOCKETS_PER_ROOM)] for room in rooms}
        growth = bytes_asleep(server, [*warm, *rooms]) - before
        if growth <= 0:
            raise BenchError(f"the resident set changed by {growth} bytes, which hides the sockets")

        for room, listeners in sockets.items():
            said = {"name": "bench", "text": room}
            server.client.post(f"{room}/call/say", said)
            for listener in listeners:
                expect("what a socket heard", json.loads(listener.receive()), said)
        return growth / (ROOMS * SOCKETS_PER_ROOM) / 1e3


def await_charge(connection: Connection, order: str) -> Any:
    """Returns the order's `order.charged`, of which it must have just one."""
    until(f"{order} has settled", lambda: connection.get_json(order)["intents"] == 0)
    charges = connection.get_json(f"{order}/events?kind=order.charged")["items"]
    expect(f"the charges of {order}", len(charges), 1)
    return charges[0]


def charge(client: Client, provider: Client, orders: Sequence[str]) -> list[Any]:
    """Places the orders, and returns their `order.charged` facts."""
    keys = provider.get_json("/count")["keys"] + len(orders)
    client.post_each([f"{order}/call/place" for order in orders])
    # Asking the provider leaves the server to its triggers.
    until("the provider has every charge", lambda: provider.get_json("/count")["keys"] >= keys)
    return client.each(orders, await_charge)


def triggers_per_second() -> float:
    """Timed by the facts' own timestamps, so that reading them back does not count."""
    with (
        systems.target() as provider,
        systems.torpor("orders", "--var", f"provider_url={provider.url}") as server,
    ):
        charge(server.client, provider, paths(ORDER, "warm", WARM_UP_ORDERS))
        began = time.time()
        facts = charge(server.client, provider, paths(ORDER, "added", ORDERS))
        last = max(datetime.fromisoformat(fact["at"]).timestamp() for fact in facts)
        if not began < last <= time.time():
            raise BenchError("the last charge's timestamp is outside the run")

        expect("the charges' keys", len({fact["payload"]["key"] for fact in facts}), ORDERS)
        total = WARM_UP_ORDERS + ORDERS
        counted = provider.get_json("/count")
        expect("the provider's count", counted, {"requests": total, "keys": total})
        return ORDERS / (last - began)


@dataclass
class Book:
    """An actor of the test guest, and what its ledger should hold."""

    connection: Connection
    facts: int = 0
    posted: int = 0

    def fill(self, facts: int) -> None:
        """Brings the ledger to that length, with facts that no projection reads."""
        while (count := min(FACTS_AT_ONCE, facts - self.facts)) > 0:
            self.connection.post(f"{BOOK}/call/append", {"facts": [["noted", 1]] * count})
            self.facts += count

    def post(self) -> float:
        """Appends a fact that the projection reads. Returns the seconds that its caller waited."""
        body = {"facts": [["posted", {"account": "a", "amount": 1}]]}
        began = time.perf_counter()
        latest = self.connection.post(f"{BOOK}/call/append", body)
        elapsed = time.perf_counter() - began
        self.facts += 1
        self.posted += 1
        expect("the new fact's number", latest[:1], [self.facts])
        return elapsed

    def check(self, facts: int) -> None:
        expect("the ledger's length", self.connection.get_json(BOOK)["facts"], facts)
        expect("the projection", self.connection.post(f"{BOOK}/call/sums"), [["a", self.posted]])


@contextmanager
def book(facts: int) -> Iterator[Book]:
    """A server with one ledger of that length, whose last facts have warmed it up."""
    with systems.torpor(PROBE) as server, server.client.connect() as connection:
        filled = Book(connection)
        filled.fill(facts - WARM_UP_APPENDS)
        for _ in range(WARM_UP_APPENDS):
            filled.post()
        filled.check(facts)
        yield filled
        filled.check(facts + APPENDS)


@cache
def append_ms() -> dict[int, float]:
    """The median for each length. The ledgers take turns, so that both meet the same disk."""
    # The long one first: the other's connection would time out while it is filled.
    with book(MANY_FACTS) as long, book(FEW_FACTS) as short:
        many, few = zip(*((long.post(), short.post()) for _ in range(APPENDS)), strict=True)
    return {FEW_FACTS: statistics.median(few) * 1e3, MANY_FACTS: statistics.median(many) * 1e3}


def run(plan: Plan) -> list[Row]:
    few, many = FEW_FACTS, MANY_FACTS
    return [
        plan.alone(
            f"memory of each of {ROOMS * SOCKETS_PER_ROOM:,} idle sockets",
            "KB",
            Target("at most", 32),
            idle_socket_kb,
        ),
        plan.alone(
            f"{ORDERS:,} orders placed and charged", "triggers/s", None, triggers_per_second
        ),
        plan.alone(f"append at {few:,} facts, median", "ms", None, lambda: append_ms()[few]),
        plan.alone(f"append at {many:,} facts, median", "ms", None, lambda: append_ms()[many]),
        # The aim is 1. The rest allows for the noise between two medians.
        plan.alone(
            f"append at {many:,} over append at {few:,}",
            "times",
            Target("at most", 1.25),
            lambda: append_ms()[many] / append_ms()[few],
        ),
    ]
