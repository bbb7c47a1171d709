"""Measures this checkout beside an earlier one, to tell a regression from the machine's noise."""

import json
import os
import statistics
import subprocess
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import ROOT, BenchError
from harness.report import number, table

# A figure may get worse by this much.
TOLERANCE = 0.1

Figures = dict[tuple[str, str], list[float]]


@dataclass(frozen=True)
class Comparison:
    """The medians of one kind of work."""

    work: str
    unit: str
    baseline: float
    current: float

    @property
    def is_within_tolerance(self) -> bool:
        margin = abs(self.baseline) * TOLERANCE
        if self.unit.endswith("/s"):
            return self.current >= self.baseline - margin
        return self.current <= self.baseline + margin

    def cells(self) -> list[str]:
        return [
            f"{self.work} ({self.unit})",
            number(self.baseline),
            number(self.current),
            f"{number(self.current / self.baseline)}x" if self.baseline else "-",
            "met" if self.is_within_tolerance else "missed",
        ]


def measure(checkout: Path, suite: str, flags: Sequence[str], figures: Figures) -> None:
    """Has a checkout's own script run the suite, so that it builds its own binary and guests."""
    command = [str(checkout / "scripts/bench"), suite, "--only", "torpor", "--json", *flags]
    environment = {name: value for name, value in os.environ.items() if name != "TORPOR_BIN"}
    done = subprocess.run(command, stdout=subprocess.PIPE, env=environment, check=False)
    if done.returncode != 0:
        raise BenchError(f"the suite {suite} failed in {checkout}")
    for row in json.loads(done.stdout)["suites"][suite]:
        figures[row["work"], row["unit"]].append(row["figures"]["torpor"])


def compare(baseline: Path, suites: Iterable[str], rounds: int, flags: Sequence[str]) -> str:
    """A table for each suite. The two take turns at going first, as the disk's speed drifts."""
    tables = []
    for suite in suites:
        before: Figures = defaultdict(list)
        now: Figures = defaultdict(list)
        sides = [(baseline, before), (ROOT, now)]
        for _ in range(rounds):
            for checkout, figures in sides:
                measure(checkout, suite, flags, figures)
            sides.reverse()
        rows = [
            Comparison(*key, statistics.median(before[key]), statistics.median(now[key])).cells()
            for key in now
            if key in before
        ]
        tables.append(table([suite, "baseline", "this checkout", "ratio", "within a tenth"], rows))
    return "\n\n".join(tables)
