"""Governed runs: the rate of checking, reporting and signing them, and the cost of listing them."""

import hashlib
import json
import statistics
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

from harness.checks import expect, expect_between, until
from harness.client import Client, Connection
from harness.load import Load, drive
from harness.plan import Plan
from harness.report import Row, Target
from harness.suites.actors import CLIENTS, WARM_UP_SECONDS
from harness.suites.runs import APP, WORKERS, fresh, sample
from harness.systems import Server, System, disk_bytes, scratch, torpor_in

ACTORS = 1_000
ONE_STEP = {"steps": 1}
# Each of these policies has a figure to go by, and none denies.
SETTINGS = {"budget_ceiling_usd": 1_000, "max_parallel_runs": 10**6, "dark_launch": {"steps": 100}}
SETTLE_SECONDS = 60
# The first runs also fill files whose size is fixed.
RUNS_BEFORE_DISK = 10_000
RUNS_ON_DISK = 50_000

FEW_RUNS = 1_000
PAGE = 100
PAGES = 200
WARM_UP_PAGES = 20
# The filter matches only the oldest runs, so a list that scanned would read all the others first.
QUERIES = {"a page": "", "a filtered page": "&class=worker&name=oldest"}


def completed_with(output: str) -> list[str]:
    """Patterns for the reply of a run that has completed. `output` is one too."""
    return ['"status":"completed"', f'"output":{output}[,}}]']


def chain_length(client: Client) -> int:
    return int(client.get_json(f"{APP}/audit/head")["seq"])


def settle(client: Client) -> int:
    """Waits until the governor has heard of every run's end. Returns its chain's length."""

    def idle() -> bool:
        return bool(client.get_json(f"{APP}/spending")["active_runs"] == 0)

    until("no run is active", idle, SETTLE_SECONDS)
    return chain_length(client)


def one_step_load(server: Server, seconds: int) -> Load:
    if server.system is System.TORPOR:
        path, patterns = WORKERS + "/w-{}/runs/steps?wait=20s", completed_with("1")
    else:
        path, patterns = "/worker/steps", ["^1$"]
    return drive(
        server.client,
        path,
        clients=CLIENTS,
        actors=ACTORS,
        seconds=seconds,
        body=json.dumps(ONE_STEP),
        patterns=patterns,
    )


def check_governed(client: Client, acknowledged: int, unanswered: int) -> None:
    """Every run must be in the chain once, and a sample must have been checked and reported."""
    runs = [run["id"] for run in client.listed(f"{APP}/runs?outcome=completed&limit=1000")]
    expect_between("completed runs", len(runs), acknowledged, acknowledged + unanswered)
    entries = client.listed(f"{APP}/audit?limit=1000")
    ends = [entry["details"] for entry in entries if entry["action"] == "run.end"]
    digests = {end["run"]: end["report"] for end in ends}
    expect("the ends in the audit chain", len(ends), len(runs))
    expect("runs that the audit chain lacks", len(set(runs) - digests.keys()), 0)
    check = client.get_json(f"{APP}/audit/check")
    expect("the chain's fault and end", (check["fault"], check["to"]), (None, chain_length(client)))

    for run in (runs[number] for number in sample(len(runs))):
        signed = client.get(f"{APP}/runs/{run}/report")
        expect("a report's digest", hashlib.sha256(signed).hexdigest(), digests[run])
        report = json.loads(signed)
        found = report["run"], report["outcome"], report["steps"]
        expect("a report's run, outcome and steps", found, (run, "completed", 1))
        evaluations = client.get_json(f"{APP}/runs/{run}/evaluations")["items"]
        expect("a run's verdicts", [each["verdict"] for each in evaluations], ["allow"])


def one_step_runs(system: System, seconds: int) -> float:
    with fresh(system) as server:
        if system is not System.TORPOR:
            one_step_load(server, WARM_UP_SECONDS)
            return one_step_load(server, seconds).per_second

        client = server.client
        client.patch(f"{APP}/settings", SETTINGS)
        warm_up = one_step_load(server, WARM_UP_SECONDS)
        before = settle(client)
        load = one_step_load(server, seconds)
        # A run is signed after its reply, so any backlog of that counts.
        ended, signed = time.perf_counter(), before + load.replies
        until("every run is signed", lambda: chain_length(client) >= signed, SETTLE_SECONDS)
        elapsed = load.seconds + time.perf_counter() - ended
        settle(client)
        check_governed(client, warm_up.replies + load.replies, 2 * CLIENTS)
        return load.replies / elapsed


def bytes_per_run() -> float:
    """How much the data folder of a serving Torpor grows with each governed one-step run."""
    with scratch("torpor") as folder, torpor_in(folder, "pipeline") as server:
        server.client.patch(f"{APP}/settings", SETTINGS)

        def fill(runs: int) -> tuple[int, int]:
            while settle(server.client) < runs:
                one_step_load(server, 1)
            return settle(server.client), disk_bytes(folder / "data")

        runs_before, bytes_before = fill(RUNS_BEFORE_DISK)
        runs_after, bytes_after = fill(runs_before + RUNS_ON_DISK)
        return (bytes_after - bytes_before) / (runs_after - runs_before)


def complete(connection: Connection, actor: str) -> str:
    """Returns the id of a new one-step run, once it has ended."""
    run = connection.post(f"{WORKERS}/{actor}/runs/steps?wait=60s", ONE_STEP)
    expect("a run's status and output", (run["status"], run["output"]), ("completed", 1))
    return str(run["id"])


@dataclass(frozen=True)
class Archive:
    """A server of ended runs, and the ids on the first page of each query."""

    client: Client
    pages: Mapping[str, list[str]]

    def page(self, connection: Connection, name: str) -> float:
        """Returns the seconds that the page took."""
        began = time.perf_counter()
        answer = connection.get(f"{APP}/runs?limit={PAGE}{QUERIES[name]}")
        elapsed = time.perf_counter() - began
        found = sorted(run["id"] for run in json.loads(answer)["items"])
        expect(f"the runs of {name}", found, self.pages[name])
        return elapsed


@contextmanager
def archive(runs: int) -> Iterator[Archive]:
    with fresh(System.TORPOR) as server:
        client = server.client

        def page_of(actor: str) -> list[str]:
            return sorted(client.each([actor] * PAGE, complete))

        before = chain_length(client)
        oldest = page_of("oldest")
        client.fill("runs", runs - 2 * PAGE, lambda each, at: complete(each, f"w-{at % ACTORS}"))
        settle(client)
        # Runs of the same millisecond are listed in any order.
        time.sleep(0.01)
        newest = page_of("newest")
        expect("the runs in the audit chain", settle(client) - before, runs)
        yield Archive(client, dict(zip(QUERIES, (newest, oldest), strict=True)))


@cache
def page_ms(many: int) -> dict[str, tuple[float, float]]:
    """Each query's medians, at few runs and at many. The servers take turns."""
    medians = {}
    with (
        archive(many) as long,
        archive(FEW_RUNS) as short,
        long.client.connect() as to_long,
        short.client.connect() as to_short,
    ):
        for name in QUERIES:
            turns = range(WARM_UP_PAGES + PAGES)
            pairs = [(short.page(to_short, name), long.page(to_long, name)) for _ in turns]
            at_few, at_many = map(statistics.median, zip(*pairs[WARM_UP_PAGES:], strict=True))
            medians[name] = at_few * 1e3, at_many * 1e3
    return medians


def page_rows(plan: Plan, name: str) -> list[Row]:
    few, many = FEW_RUNS, plan.sizes.runs
    return [
        plan.alone(f"{name} at {few:,} runs, median", "ms", None, lambda: page_ms(many)[name][0]),
        plan.alone(f"{name} at {many:,} runs, median", "ms", None, lambda: page_ms(many)[name][1]),
        # The aim is 1. The rest allows for the noise between two medians.
        plan.alone(
            f"{name} at {many:,} over one at {few:,}",
            "times",
            Target("at most", 1.25),
            lambda: page_ms(many)[name][1] / page_ms(many)[name][0],
        ),
    ]


def run(plan: Plan) -> list[Row]:
    return [
        plan.row(
            f"{CLIENTS} clients, one-step runs",
            "runs/s",
            Target("at least", 4, (System.RESTATE,)),
            lambda system: one_step_runs(system, plan.seconds),
            among=(System.TORPOR, System.RESTATE),
        ),
        plan.alone("disk for each of those runs", "bytes", Target("at most", 2000), bytes_per_run),
        *(row for name in QUERIES for row in page_rows(plan, name)),
    ]
