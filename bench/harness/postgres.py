"""A throwaway PostgreSQL."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import ROOT, BenchError
from harness.checks import expect
from harness.client import TIMEOUT_SECONDS
from harness.process import clean_environment, free_ports
from harness.systems import scratch


@dataclass(frozen=True)
class Postgres:
    url: str
    folder: Path
    pid: int

    def value(self, sql: str) -> str:
        """The answer to a query of one row and one column."""
        return script("client", self.folder, "psql", "-XAtc", sql)


def script(*arguments: str | Path) -> str:
    done = subprocess.run(
        [ROOT / "scripts" / "postgres", *arguments],
        env=clean_environment(),
        capture_output=True,
        text=True,
        timeout=TIMEOUT_SECONDS,
        check=False,
    )
    if done.returncode != 0:
        error = BenchError(f"scripts/postgres {arguments[0]} failed: {done.stderr.strip()}")
        if os.geteuid() == 0 and arguments[0] == "start":
            error.add_note(f"the user `postgres` must be able to reach {arguments[1]}")
        raise error
    return done.stdout.strip()


@contextmanager
def postgres() -> Iterator[Postgres]:
    """An empty database on the measured disk, which syncs each commit."""
    [port] = free_ports(1)
    with scratch("postgres") as folder:
        pid_file = folder / "data" / "postmaster.pid"
        try:
            url = script("start", folder, str(port))
            # It was made without a sync, which its first commits must not pay for.
            os.sync()
            database = Postgres(url, folder, int(pid_file.read_text().split()[0]))
            for setting in ("fsync", "synchronous_commit", "full_page_writes"):
                expect(f"PostgreSQL's {setting}", database.value(f"SHOW {setting}"), "on")
            yield database
        finally:
            if pid_file.exists():
                script("stop", folder)
