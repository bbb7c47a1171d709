"""Measures Torpor beside its peers. `scripts/bench` is the way in."""

from pathlib import Path

BENCH = Path(__file__).resolve().parent.parent
ROOT = BENCH.parent
DATA = ROOT / "target" / "bench"
LOOPBACK = "127.0.0.1"


class BenchError(Exception):
    """Something happened that would make a figure untrue."""
