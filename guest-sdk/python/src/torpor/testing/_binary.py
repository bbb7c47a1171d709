"""Runs the `torpor` binary: to build an app, and as a test's server."""

import functools
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path


def _torpor() -> str:
    name = os.environ.get("TORPOR_BIN") or "torpor"
    found = shutil.which(name)
    if found is None:
        raise RuntimeError(f"there is no program {name}; put it on the PATH, or set TORPOR_BIN")
    return found


def build(app: Path) -> None:
    """Builds a folder. A file is a pack, which is built already."""
    if app.is_file():
        return
    command = [_torpor(), "build", str(app)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RuntimeError(f"`torpor build` failed:\n{done.stderr}")


build_once = functools.cache(build)
"""Builds an app unless this process has done so. A build that failed is tried again."""


class ServerProcess:
    """`torpor test-server`. It ends when its input does, and so with this process at the latest."""

    def __init__(self, flags: list[str]) -> None:
        command = [_torpor(), "test-server", *flags]
        self._final_log: str | None = None
        # A pipe would fill, and stop the server.
        self._log_file = tempfile.TemporaryFile()  # noqa: SIM115 (`stop` closes it)
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log_file
        )
        line = next(iter(self._process.stdout or ()), None)
        if line is None:
            self.stop()
            raise RuntimeError(f"`torpor test-server` did not start:\n{self.log()}")
        urls = json.loads(line)
        self.url: str = urls["url"]
        self.web: str = urls["web"]
        self.control: str = urls["control"]

    def log(self) -> str:
        if self._final_log is not None:
            return self._final_log
        # The server writes at the file's offset, so that must not move.
        descriptor = self._log_file.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def stop(self) -> None:
        if self._final_log is None:
            self._process.communicate()
            self._final_log = self.log()
            self._log_file.close()
