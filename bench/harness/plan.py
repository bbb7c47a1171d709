"""What a suite is asked to run."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from harness import BenchError
from harness.report import Row, Target, number
from harness.systems import System


@dataclass(frozen=True)
class Sizes:
    """How large the slow parts are."""

    runs: int
    actors: int
    soak_seconds: int


@dataclass(frozen=True)
class Plan:
    """The systems to measure, the length of each timed load, and the sizes."""

    systems: Sequence[System]
    seconds: int
    sizes: Sizes

    def row(
        self,
        work: str,
        unit: str,
        target: Target | None,
        measure: Callable[[System], float],
        among: Sequence[System] = tuple(System),
    ) -> Row:
        """Measures the chosen systems that are `among` those able to do the work, in turn."""
        figures = {}
        for system in self.systems:
            if system not in among:
                continue
            try:
                figures[system] = measure(system)
            except BenchError as error:
                error.add_note(f"while measuring {system}: {work}")
                raise
            print(f"{work}: {system} {number(figures[system])} {unit}", file=sys.stderr)
        return Row(work, unit, figures, target)

    def alone(
        self, work: str, unit: str, target: Target | None, measure: Callable[[], float]
    ) -> Row:
        """Measures work that only Torpor does."""
        return self.row(work, unit, target, lambda _: measure(), among=(System.TORPOR,))
