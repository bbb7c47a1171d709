"""What suites wait for and insist on."""

import time
from collections.abc import Callable

from harness import BenchError

PATIENCE_SECONDS = 600
POLL_SECONDS = 0.05


def until(what: str, holds: Callable[[], object], seconds: int = PATIENCE_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise BenchError(f"waited {seconds} s in vain until {what}")
        time.sleep(POLL_SECONDS)


def expect(what: str, actual: object, expected: object) -> None:
    if actual != expected:
        raise BenchError(f"{what}: expected {expected!r}, got {actual!r}")


def expect_between(what: str, actual: float, least: float, most: float) -> None:
    if not least <= actual <= most:
        raise BenchError(f"{what}: expected {least} to {most}, got {actual}")
