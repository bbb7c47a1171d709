"""How the ratios to the peers have moved since before runs were governed and traced."""

from collections.abc import Mapping, Sequence

from harness.report import Row, Target
from harness.systems import System

# By suite and work, from one run on the machine of docs/benchmarks.md, with the same peers.
BEFORE = {
    "actors": {
        "64 clients, 1 actor": 16.4,
        "64 clients, 1,000 actors": 13.8,
        "1 client, write, median": 0.56,
        "1 client, read, median": 0.35,
        "first write to a new actor, median": 0.12,
    },
    "runs": {"steps without I/O": 60.6, "steps with a loopback request": 3.55},
}
# A ratio may get worse by a tenth.
TARGETS = {"at least": Target("at least", 0.9), "at most": Target("at most", 1.1)}


def drift(suites: Mapping[str, Sequence[Row]]) -> list[Row]:
    """A row for each of those ratios that this run has."""
    rows = []
    for suite in (name for name in BEFORE if name in suites):
        measured = {row.work: row for row in suites[suite]}
        for work, before in BEFORE[suite].items():
            row = measured[work]
            if row.target and row.ratio is not None:
                figure, target = {System.TORPOR: row.ratio / before}, TARGETS[row.target.bound]
                rows.append(Row(f"{work}: its ratio over {before:g}", "times", figure, target))
    return rows
