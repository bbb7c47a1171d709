"""What the figures depend on: the hardware, the versions and the disk's own speed."""

import os
import platform
import re
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import DATA, BenchError
from harness.process import first_line
from harness.systems import System, scratch

FLOOR_APPENDS = 500
FLOOR_BYTES = 128


@dataclass(frozen=True)
class Machine:
    cpu: str
    cores: int
    memory_gib: float
    kernel: str
    filesystem: str
    isolated: bool
    load_average: float
    versions: dict[str, str]


def isolated() -> bool:
    """Whether scripts/bench made a network namespace with only loopback for this run."""
    return os.environ.get("TORPOR_BENCH_ISOLATED") == "1"


def survey(systems: Sequence[System]) -> Machine:
    """Describes this machine, and refuses one where a sync would mean nothing."""
    versions = {str(system): system.version for system in systems}
    if System.RESTATE in systems:
        versions["node"] = first_line("node", "--version")
    versions["wrk"] = first_line("wrk", "--version").split()[1]

    DATA.mkdir(parents=True, exist_ok=True)
    filesystem = first_line("findmnt", "--noheadings", "--output=FSTYPE", "--target", DATA)
    if filesystem in ("tmpfs", "ramfs"):
        raise BenchError(f"{DATA} is on {filesystem}, where nothing is durable; link it to a disk")

    model = re.search(r"^model name\s*: (.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return Machine(
        cpu=model[1] if model else platform.machine(),
        cores=len(os.sched_getaffinity(0)),
        memory_gib=os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30,
        kernel=platform.release(),
        filesystem=filesystem,
        isolated=isolated(),
        load_average=os.getloadavg()[0],
        versions=versions,
    )


def floor_ms() -> float:
    """The median time of a small append and its fdatasync."""
    times = []
    with scratch("floor") as folder, (folder / "log").open("ab", buffering=0) as log:
        for _ in range(FLOOR_APPENDS):
            began = time.perf_counter()
            log.write(bytes(FLOOR_BYTES))
            os.fdatasync(log.fileno())
            times.append(time.perf_counter() - began)
    return statistics.median(times) * 1e3
