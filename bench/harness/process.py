"""Child processes: started with a clean environment, watched, and always ended."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from harness import LOOPBACK, BenchError

Command = Sequence[str | Path]

# A first start compiles the app, which for Python or TypeScript is a whole interpreter.
START_SECONDS = 300
STOP_SECONDS = 10
# Short, as some starts are timed.
PROBE_SECONDS = 0.01


@dataclass(frozen=True)
class Process:
    """A running child, and the file that takes its output."""

    child: subprocess.Popen[bytes]
    log: Path

    def wait_until(self, probe: Callable[[], object]) -> None:
        """Repeats `probe` until it stops raising `BenchError`."""
        deadline = time.monotonic() + START_SECONDS
        while self.child.poll() is None:
            try:
                probe()
            except BenchError as error:
                if time.monotonic() > deadline:
                    raise BenchError(f"not ready after {START_SECONDS} s: {error}") from error
                time.sleep(PROBE_SECONDS)
            else:
                return
        raise BenchError(f"exited with status {self.child.returncode} while starting")

    def resident_bytes(self) -> int:
        """The resident set size."""
        pages = Path(f"/proc/{self.child.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    def proportional_bytes(self) -> int:
        """As the resident set, but a page that is mapped many times counts only once."""
        rollup = Path(f"/proc/{self.child.pid}/smaps_rollup").read_text()
        return int(rollup.partition("Pss:")[2].split()[0]) * 1024

    def peak_resident_bytes(self) -> int:
        """The largest resident set since the start, or since `reset_peak`."""
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024

    def reset_peak(self) -> None:
        Path(f"/proc/{self.child.pid}/clear_refs").write_text("5")

    def crash(self) -> None:
        """Ends it as `kill -9` does."""
        self.child.kill()
        self.child.wait()


def cpu_seconds(pid: int) -> float:
    """The user and system time of a process and its children, living or reaped."""
    ticks = 0
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(FileNotFoundError, ProcessLookupError):
            # From the state on: the name before it can hold anything.
            fields = stat.read_bytes().rpartition(b")")[2].split()
            if pid in (int(stat.parent.name), int(fields[1])):
                ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def clean_environment() -> dict[str, str]:
    """The caller's own settings for a server must not change what is measured."""
    return {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}


@contextmanager
def spawn(command: Command, log: Path, env: Mapping[str, str] | None = None) -> Iterator[Process]:
    """Runs `command` in its log's folder for the length of the block."""
    with log.open("ab") as output:
        child = subprocess.Popen(
            command,
            cwd=log.parent,
            env={**clean_environment(), **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:
        yield Process(child, log)
    except BenchError as error:
        error.add_note(f"see {log}")
        raise
    finally:
        child.terminate()
        try:
            child.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


def first_line(*command: str | Path) -> str:
    """The first line that a command prints, whatever its exit status (`wrk -v` gives 1)."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)
    return (done.stdout or done.stderr).partition("\n")[0].strip()


def free_ports(count: int) -> list[int]:
    """Distinct loopback ports that nothing listens on."""
    sockets = [socket.create_server((LOOPBACK, 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports
