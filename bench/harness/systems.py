"""Starts each system, durable, on an empty data folder."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from pathlib import Path

from harness import BENCH, DATA, LOOPBACK, ROOT, BenchError
from harness.client import Client
from harness.process import Process, first_line, free_ports, spawn

PEERS = BENCH / "peers"


class System(StrEnum):
    TORPOR = "torpor"
    WORKERD = "workerd"
    RESTATE = "restate"

    @property
    def binary(self) -> Path:
        """The server itself, not npm's launcher, so that signals and readings reach it."""
        if self is System.TORPOR:
            path = Path(os.environ.get("TORPOR_BIN") or ROOT / "target/release/torpor").absolute()
            if not path.is_file():
                raise BenchError(f"{path} is missing: drop --no-build, or set TORPOR_BIN")
            return path
        pattern = {
            System.WORKERD: "@cloudflare/workerd-linux-*/bin/workerd",
            System.RESTATE: "@restatedev/restate-server-linux-*/bin/restate-server",
        }[self]
        for path in (BENCH / "node_modules").glob(pattern):
            return path
        raise BenchError(f"{self} is missing: run `npm ci` in {BENCH}")

    @property
    def version(self) -> str:
        return first_line(self.binary, "--version").rpartition(" ")[2]


@dataclass(frozen=True)
class Server:
    """A system that is ready for requests."""

    system: System
    client: Client
    process: Process


@contextmanager
def scratch(name: str) -> Iterator[Path]:
    """A new folder on the measured disk. A failure leaves it in place, for its logs."""
    DATA.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=DATA))
    try:
        yield folder
    except KeyboardInterrupt:
        shutil.rmtree(folder)
        raise
    shutil.rmtree(folder)
    # The next server's syncs must not pay for this one's dirty pages and deletions.
    os.sync()


def disk_bytes(folder: Path) -> int:
    """What its files take up, without their holes."""
    total = 0
    for file in folder.rglob("*"):
        with suppress(FileNotFoundError):
            total += file.stat().st_blocks * 512
    return total


@contextmanager
def torpor(app: str | Path, *flags: str, env: Mapping[str, str] | None = None) -> Iterator[Server]:
    """Serves a built `app`, an example's name or a folder, with more `flags` for `serve`."""
    with scratch("torpor") as folder, torpor_in(folder, app, *flags, env=env) as server:
        yield server


@contextmanager
def torpor_in(
    folder: Path, app: str | Path, *flags: str, env: Mapping[str, str] | None = None
) -> Iterator[Server]:
    """As `torpor`, but `folder` outlasts the server, so a second call is a restart."""
    precompile(app)
    with serve(folder, app, "--code-cache", code_cache().name, *flags, env=env) as server:
        yield server


@cache
def code_cache() -> tempfile.TemporaryDirectory[str]:
    """Lasts until the harness exits."""
    return tempfile.TemporaryDirectory(prefix="code-cache-", dir=DATA)


@cache
def precompile(app: str | Path) -> None:
    """A server that has compiled keeps tens of MB of freed memory, which would hide its growth."""
    with scratch("torpor") as folder, serve(folder, app, "--code-cache", code_cache().name):
        pass


@contextmanager
def serve(
    folder: Path, app: str | Path, *flags: str, env: Mapping[str, str] | None = None
) -> Iterator[Server]:
    """As `torpor_in`, but the server compiles for itself, into its data folder."""
    source = app if isinstance(app, Path) else ROOT / "examples" / app
    [port] = free_ports(1)
    env = {"TORPOR_ADMIN_TOKEN": secrets.token_hex(32), **(env or {})}
    client = Client(port, {"Authorization": f"Bearer {env['TORPOR_ADMIN_TOKEN']}"})
    command: list[str | Path] = [System.TORPOR.binary, "serve", "--data", folder / "data"]
    command += ["--listen", f"{LOOPBACK}:{port}", "--app", source, *flags]
    with spawn(command, folder / "torpor.log", env) as process:
        process.wait_until(lambda: client.get("/healthz"))
        yield Server(System.TORPOR, client, process)


@contextmanager
def workerd() -> Iterator[Server]:
    """Serves the counter and the notebook from SQLite-backed Durable Objects."""
    [port] = free_ports(1)
    client = Client(port)
    with scratch("workerd") as folder:
        (folder / "data").mkdir()
        command: list[str | Path] = [System.WORKERD.binary, "serve", PEERS / "workerd.capnp"]
        command += [f"--socket-addr=http={LOOPBACK}:{port}", f"--directory-path=data={folder}/data"]
        with spawn(command, folder / "workerd.log") as process:
            process.wait_until(lambda: client.get("/healthz"))
            yield Server(System.WORKERD, client, process)


@contextmanager
def restate(script: str, env: Mapping[str, str] | None = None) -> Iterator[Server]:
    """Runs one Restate node, and registers the service of `script` in peers/, which gets `env`."""
    node, ingress, admin, service = map(Client, free_ports(4))
    server_env = {
        "RESTATE_DISABLE_TELEMETRY": "true",
        "RESTATE_INGRESS__BIND_PORT": str(ingress.port),
        "RESTATE_ADMIN__BIND_PORT": str(admin.port),
    }
    # By default both halves log every invocation, which would slow them.
    service_env = {"RESTATE_LOGGING": "WARN", "NODE_ENV": "production", **(env or {})}
    service_command = ["node", str(PEERS / script), str(service.port)]
    with scratch("restate") as folder:
        command: list[str | Path] = [System.RESTATE.binary, "--base-dir", folder / "data"]
        command += ["--listen-mode=tcp", f"--bind-ip={LOOPBACK}", f"--bind-port={node.port}"]
        command += [f"--advertised-host={LOOPBACK}", "--default-num-partitions=4"]
        command += ["--log-filter=warn", "--no-logo"]
        with (
            spawn(service_command, folder / "service.log", service_env),
            spawn(command, folder / "restate.log", server_env) as process,
        ):
            process.wait_until(lambda: admin.post("/deployments", {"uri": service.url}))
            process.wait_until(lambda: ingress.get("/restate/health"))
            yield Server(System.RESTATE, ingress, process)


@contextmanager
def _peer(name: str, ready_path: str, *arguments: str) -> Iterator[Client]:
    """Runs `peers/NAME.js` on a free port, and waits until it answers at `ready_path`."""
    [client] = map(Client, free_ports(1))
    command = ["node", str(PEERS / f"{name}.js"), str(client.port), *arguments]
    with scratch(name) as folder, spawn(command, folder / f"{name}.log") as process:
        process.wait_until(lambda: client.get(ready_path))
        yield client


def target() -> AbstractContextManager[Client]:
    """A server for steps and triggers, which counts their requests and idempotency keys."""
    return _peer("target", "/count")


def model(answer_seconds: int) -> AbstractContextManager[Client]:
    """A model for agents, which takes that long over each answer and times their requests."""
    return _peer("model", "/take", str(answer_seconds * 1000))


def talker() -> AbstractContextManager[Client]:
    """A server whose answers take as long, or have as many chunks, as each request says."""
    return _peer("talker", "/wait?ms=0")
