"""Figures, their targets, and the report as text or JSON."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Literal

from harness.machine import Machine
from harness.systems import System


@dataclass(frozen=True)
class Target:
    """A bound on Torpor's figure: a multiple of the best of `peers`, or absolute without any."""

    bound: Literal["at least", "at most"]
    value: float
    peers: tuple[System, ...] = ()

    def describe(self, unit: str) -> str:
        if not self.peers:
            return f"{self.bound} {self.value:g} {unit}"
        peer = self.peers[0] if len(self.peers) == 1 else "the better peer"
        return f"{self.bound} {self.value:g}x {peer}"


@dataclass(frozen=True)
class Row:
    """One kind of work, and the figure of each system that did it."""

    work: str
    unit: str
    figures: Mapping[System, float]
    target: Target | None = None

    @property
    def ratio(self) -> float | None:
        """Torpor's figure over its target's peer, or over the best peer if it names none."""
        if self.target is None or System.TORPOR not in self.figures:
            return None
        peers = self.target.peers or [each for each in self.figures if each is not System.TORPOR]
        if not peers or any(peer not in self.figures for peer in peers):
            return None
        best = max if self.target.bound == "at least" else min
        baseline = best(self.figures[peer] for peer in peers)
        return self.figures[System.TORPOR] / baseline if baseline > 0 else None

    @property
    def met(self) -> bool | None:
        """None if there is no target, or a system that it needs did not run."""
        if self.target is None:
            return None
        actual = self.ratio if self.target.peers else self.figures.get(System.TORPOR)
        if actual is None:
            return None
        if self.target.bound == "at least":
            return actual >= self.target.value
        return actual <= self.target.value


@dataclass(frozen=True)
class Report:
    machine: Machine
    floor_ms: Mapping[str, float]
    seconds: int
    systems: Sequence[System]
    suites: Mapping[str, Sequence[Row]]
    failed: Sequence[str]

    def as_json(self) -> str:
        suites = {
            name: [{**asdict(row), "ratio": row.ratio, "met": row.met} for row in rows]
            for name, rows in self.suites.items()
        }
        return json.dumps({**asdict(self), "suites": suites}, indent=2)

    def as_text(self) -> str:
        """Markdown, aligned so that it also reads well in a terminal."""
        tables = [
            table([name, *self.systems, "ratio", "target", "result"], list(map(self._cells, rows)))
            for name, rows in self.suites.items()
        ]
        machine = self.machine
        network = (
            "a namespace with only loopback"
            if machine.isolated
            else "NOT isolated (no namespace was permitted), so Restate cannot run"
        )
        floors = ", ".join(f"{number(ms)} ms {when}" for when, ms in self.floor_ms.items())
        facts = [
            f"- Floor (a bare append and fdatasync, median): {floors}",
            f"- Hardware: {machine.cpu}, {machine.cores} cores, {machine.memory_gib:.0f} GiB, "
            f"{machine.filesystem}, Linux {machine.kernel}",
            f"- Load average at the start: {machine.load_average:.2f}",
            "- Versions: " + ", ".join(map(" ".join, machine.versions.items())),
            f"- Network: {network}",
            f"- Each timed load: {self.seconds} s",
        ]
        if self.failed:
            facts.append(f"- FAILED, and so left out: {', '.join(self.failed)}")
        return "\n\n".join([*tables, "\n".join(facts)])

    def _cells(self, row: Row) -> list[str]:
        return [
            f"{row.work} ({row.unit})",
            *(number(row.figures.get(system)) for system in self.systems),
            "-" if row.ratio is None else f"{number(row.ratio)}x",
            "-" if row.target is None else row.target.describe(row.unit),
            {True: "met", False: "missed", None: "-"}[row.met],
        ]


def number(value: float | None) -> str:
    """Three significant digits, or all of the whole ones."""
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def table(header: Sequence[str], body: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
