"""Durable runs and topics: the rate of steps, the memory of waiting, and the cost of an emit."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from harness import systems
from harness.checks import expect, until
from harness.client import Client, Connection, Refused
from harness.plan import Plan
from harness.report import Row, Target
from harness.systems import Server, System

APP = "/v1/apps/pipeline"
WORKERS = f"{APP}/actors/worker"
TOPIC = f"{APP}/topics/news"

STEPS = 1_000
WARM_UP_SECONDS = 2

SUSPENDED_RUNS = 100_000
WARM_UP_RUNS = 200
CACHE_MIB = 16
# Longer than the grace for which a waiting run keeps its instance.
REST_SECONDS = 3
DAY_MS = 86_400_000

FEW_FOLLOWERS = 100
MANY_FOLLOWERS = 100_000
FOLLOWERS_AT_ONCE = 10_000
EMITS = 200
WARM_UP_EMITS = 500

SAMPLE = 100


def sample(count: int) -> range:
    """Evenly spread numbers below `count`, the last one first."""
    return range(count - 1, -1, -max(1, count // SAMPLE))


@contextmanager
def fresh(system: System, target_url: str = "") -> Iterator[Server]:
    if system is System.TORPOR:
        serving = systems.torpor("pipeline", "--var", f"target_url={target_url}")
    else:
        serving = systems.restate("restate-pipeline.js", {"TARGET_URL": target_url})
    with serving as server:
        yield server


def repeat(server: Server, handler: str, body: object, seconds: int) -> tuple[int, float]:
    """Completes one run after another for at least `seconds`. Returns their steps and the time."""
    steps, began = 0, time.perf_counter()
    with server.client.connect() as connection:
        while (elapsed := time.perf_counter() - began) < seconds:
            if server.system is System.TORPOR:
                run = connection.post(f"{WORKERS}/a/runs/{handler}?wait=60s", body)
                found = run["status"], run["error"], run["output"], run["effects"]
                expect(
                    "status, error, output and effects", found, ("completed", None, STEPS, STEPS)
                )
            else:
                expect("the run's result", connection.post(f"/worker/{handler}", body), STEPS)
            steps += STEPS
    return steps, elapsed


def plain_steps(system: System, seconds: int) -> float:
    with fresh(system) as server:
        repeat(server, "steps", {"steps": STEPS}, WARM_UP_SECONDS)
        steps, elapsed = repeat(server, "steps", {"steps": STEPS}, seconds)
        return steps / elapsed


def requesting_steps(system: System, seconds: int) -> float:
    with systems.target() as target, fresh(system, target.url) as server:
        warm_up, _ = repeat(server, "fetch", {"count": STEPS}, WARM_UP_SECONDS)
        steps, elapsed = repeat(server, "fetch", {"count": STEPS}, seconds)
        total = warm_up + steps
        expect("the target's count", target.get_json("/count"), {"requests": total, "keys": total})
        return steps / elapsed


def suspend(client: Client, group: str, count: int) -> list[str]:
    """Starts runs that wait a day for a signal, and returns their ids once all are waiting."""

    def start(connection: Connection, number: int) -> str:
        path = f"{WORKERS}/{group}-{number}/runs/wait"
        answer: dict[str, str] = {}

        def admitted() -> bool:
            try:
                answer.update(connection.post(path, {"signal": "s", "timeouts_ms": [DAY_MS]}))
            except Refused as refusal:
                if refusal.status != 429:
                    raise
            return bool(answer)

        until("the queue has room", admitted)
        return answer["id"]

    def none_is(status: str) -> bool:
        page = client.get_json(f"{APP}/runs?status={status}&limit=1")
        return not page["items"] and not page["next"]

    ids = client.each(range(count), start)
    until("every run waits", lambda: none_is("pending") and none_is("running"))
    time.sleep(REST_SECONDS)
    return ids


@cache
def suspended_growth_mb() -> float:
    with systems.torpor("pipeline", "--cache-mib", str(CACHE_MIB)) as server:
        client = server.client
        warm = suspend(client, "warm", WARM_UP_RUNS)
        before = server.process.resident_bytes()
        ids = suspend(client, "added", SUSPENDED_RUNS)
        growth = server.process.resident_bytes() - before

        runs = client.listed(f"{APP}/runs?status=suspended&limit=1000")
        waiting = {run["id"] for run in runs if run["waiting_on"] == ["signal:s"]}
        expect("waiting runs", len(waiting & {*warm, *ids}), WARM_UP_RUNS + SUSPENDED_RUNS)
        for number in sample(SUSPENDED_RUNS):
            client.post(f"{APP}/runs/{ids[number]}/signals/s", number)
            run = client.get_json(f"{APP}/runs/{ids[number]}?wait=60s")
            expect("a woken run's output", run["output"], [number])
        return growth / 1e6


def follower(number: int) -> str:
    """Padded, since a topic serves its followers in the order of their names."""
    return f"ear-{number:06}"


@contextmanager
def audience(followers: int) -> Iterator[Client]:
    """A server whose topic has that many followers, and whose publisher is warm."""
    with fresh(System.TORPOR) as server:
        client = server.client
        for first in range(0, followers, FOLLOWERS_AT_ONCE):
            names = map(follower, range(first, min(first + FOLLOWERS_AT_ONCE, followers)))
            batch = [{"class": "worker", "name": name, "method": "hear"} for name in names]
            client.post(f"{TOPIC}/followers", {"followers": batch})
        expect("followers", client.get_json(TOPIC)["followers"], followers)
        with client.connect() as connection:
            for _ in range(WARM_UP_EMITS):
                announce(connection, "unheard", "warm")
        yield client


def announce(connection: Connection, topic: str, text: str) -> float:
    """Returns how many seconds the publisher's turn took, as its caller saw it."""
    began = time.perf_counter()
    connection.post(f"{WORKERS}/pub/call/announce", {"topic": topic, "text": text})
    return time.perf_counter() - began


def await_news(connection: Connection, number: int, text: str) -> None:
    def heard() -> bool:
        try:
            actor = connection.get_json(f"{WORKERS}/{follower(number)}")
        except Refused as refusal:
            # Its first message creates it.
            if refusal.status != 404:
                raise
            return False
        return bool(actor["fields"] == {"news": text})

    until(f"{follower(number)} has heard", heard)


@cache
def emit_ms(followers: int) -> float:
    """The median of emits in a row, each of which competes with the delivery of those before."""
    with audience(followers) as client, client.connect() as connection:
        times = [announce(connection, "news", "hello") for _ in range(EMITS)]
        until("the topic has every message", lambda: client.get_json(TOPIC)["last_seq"] >= EMITS)
        expect("the topic's messages", client.get_json(TOPIC)["last_seq"], EMITS)
        await_news(connection, 0, "hello")
        return statistics.median(times) * 1e3


def deliveries_per_second() -> float:
    """One emit. The clock stops when a sample has heard it; then every follower is checked."""
    with audience(MANY_FOLLOWERS) as client:
        with client.connect() as connection:
            began = time.perf_counter()
            announce(connection, "news", "hello")
            for number in sample(MANY_FOLLOWERS):
                await_news(connection, number, "hello")
            elapsed = time.perf_counter() - began
        client.each(range(MANY_FOLLOWERS), lambda each, number: await_news(each, number, "hello"))
        return MANY_FOLLOWERS / elapsed


def run(plan: Plan) -> list[Row]:
    def beside_restate(work: str, times: float, measure: Callable[[System, int], float]) -> Row:
        target, among = (
            Target("at least", times, (System.RESTATE,)),
            (System.TORPOR, System.RESTATE),
        )
        return plan.row(work, "steps/s", target, lambda each: measure(each, plan.seconds), among)

    few, many = FEW_FOLLOWERS, MANY_FOLLOWERS
    return [
        beside_restate("steps without I/O", 10, plain_steps),
        beside_restate("steps with a loopback request", 1.5, requesting_steps),
        plan.alone(f"memory of {SUSPENDED_RUNS:,} suspended runs", "MB", None, suspended_growth_mb),
        plan.alone(
            f"the same, less the {CACHE_MIB} MiB cache",
            "MB",
            Target("at most", 50),
            lambda: suspended_growth_mb() - CACHE_MIB * 2**20 / 1e6,
        ),
        plan.alone(f"emit to {few:,} followers, median", "ms", None, lambda: emit_ms(few)),
        plan.alone(f"emit to {many:,} followers, median", "ms", None, lambda: emit_ms(many)),
        # The aim is 1. The rest allows for the noise between two medians.
        plan.alone(
            f"emit to {many:,} over emit to {few:,}",
            "times",
            Target("at most", 1.25),
            lambda: emit_ms(many) / emit_ms(few),
        ),
        plan.alone(f"one emit to {many:,} followers", "deliveries/s", None, deliveries_per_second),
    ]
