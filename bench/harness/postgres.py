"""A throwaway PostgreSQL, and as much of a client as it takes to ask it for one value."""

import os
import socket
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import LOOPBACK, ROOT, BenchError
from harness.checks import expect
from harness.client import TIMEOUT_SECONDS
from harness.process import clean_environment, free_ports
from harness.systems import scratch

PROTOCOL = 3 << 16
LOGIN = b"user\0torpor\0database\0postgres\0\0"
# In a row, the count of columns and the first one's length come before its value.
ROW_HEAD_BYTES = 6


@dataclass(frozen=True)
class Postgres:
    url: str
    port: int
    pid: int

    def value(self, sql: str) -> str:
        """The answer to a query of one row and one column. psql is not always installed."""
        query = sql.encode() + b"\0"
        with socket.create_connection((LOOPBACK, self.port), TIMEOUT_SECONDS) as tcp:
            tcp.sendall(struct.pack("!ii", 8 + len(LOGIN), PROTOCOL) + LOGIN)
            tcp.sendall(struct.pack("!ci", b"Q", 4 + len(query)) + query)
            tcp.sendall(struct.pack("!ci", b"X", 4))
            with tcp.makefile("rb") as answers:
                messages = {}
                while head := answers.read(5):
                    messages[head[:1]] = answers.read(int.from_bytes(head[1:]) - 4)
        if b"E" in messages or b"D" not in messages:
            raise BenchError(f"{sql}: {messages.get(b'E', 'no row')!r}")
        return messages[b"D"][ROW_HEAD_BYTES:].decode()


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
        if os.geteuid() == 0:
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
            database = Postgres(url, port, int(pid_file.read_text().split()[0]))
            for setting in ("fsync", "synchronous_commit", "full_page_writes"):
                expect(f"PostgreSQL's {setting}", database.value(f"SHOW {setting}"), "on")
            yield database
        finally:
            if pid_file.exists():
                script("stop", folder)
