"""Closed-loop load from wrk: each client sends its next request when it has its last reply."""

import json
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import BenchError
from harness.client import Client

SCRIPT = Path(__file__).with_name("load.lua")
TIMEOUT_SECONDS = 30
MAX_REPLIES = 5_000_000
MAX_NEW_ACTORS = 20_000


@dataclass(frozen=True)
class Load:
    """What a load achieved. Only a load of one client has a median."""

    sent: int
    replies: int
    seconds: float
    median_ms: float | None

    @property
    def per_second(self) -> float:
        return self.replies / self.seconds


def drive(
    client: Client,
    path: str,
    *,
    clients: int,
    actors: int | None,
    seconds: int,
    body: str | None = "{}",
    patterns: Sequence[str] = (),
) -> Load:
    """Posts `body` to `path`, or gets it without one. A `{}` in the path is an actor's number.

    The numbers rotate through `range(actors)`, or never repeat if `actors` is None.
    Every reply must match each of the Lua `patterns`.
    """
    limit = MAX_REPLIES if actors else MAX_NEW_ACTORS
    command = [
        *("wrk", "-t1", f"-c{clients}", f"-d{seconds}s", f"--timeout={TIMEOUT_SECONDS}s"),
        *(f"--header={name}: {value}" for name, value in client.json_headers.items()),
        *(f"--script={SCRIPT}", client.url, "--"),
        *(path, body or "", str(actors or 0), str(clients), str(limit), *patterns),
    ]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=seconds + TIMEOUT_SECONDS, check=False
    )
    if done.returncode != 0 or not done.stdout.endswith("}\n"):
        raise BenchError(f"wrk failed: {(done.stderr or done.stdout).strip()}")

    result = json.loads(done.stdout.splitlines()[-1])
    if result["refused"]:
        raise BenchError(f"{result['refused']} replies were wrong; the last: {result['refusal']}")
    if result["socket_errors"]:
        raise BenchError(f"{result['socket_errors']} socket errors or time-outs")
    if not result["replies"]:
        raise BenchError(f"no reply in {seconds} s")
    return Load(result["sent"], result["replies"], result["seconds"], result["median_ms"])
