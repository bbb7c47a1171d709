"""A client of `torpor test-server`, which has all the logic."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Protocol, Self, TypeAlias, Unpack
from urllib.parse import urlencode

from .._json import given
from .._time import Duration, whole_ms
from . import _binary, _http
from ._http import NO_BODY, segment
from ._run import TestRun
from ._types import Answer, Approval, ModelRequest, RunLimits, ServeOptions
from ._web import TestUser, WebClient

Arguments: TypeAlias = Mapping[str, object] | None


def _path(actor: str, action: str, function: str) -> str:
    class_name, slash, name = actor.partition("/")
    if not slash:
        raise ValueError(f"write the actor as CLASS/NAME, not {actor!r}")
    wire_name = function.replace("_", "-")
    return f"actors/{segment(class_name)}/{segment(name)}/{action}/{segment(wire_name)}"


class ScriptedModel:
    """One of the manifest's `[models]`."""

    def __init__(self, server: "TestServer", name: str) -> None:
        self._server = server
        self._name = name

    def script(self, *answers: Answer) -> None:
        """Adds answers to its script. From then on the server is scripted."""
        self._server._control("script", model=self._name, answers=answers)

    def requests(self, *, at_least: int = 0) -> list[ModelRequest]:
        """The requests that it has had, the oldest first. It waits for `at_least` so many."""
        return list(self._server._control("requests", model=self._name, at_least=at_least)["items"])


class TestServer(WebClient):
    """A server with one app. An actor is written `CLASS/NAME`. A refusal is a `ServerError`.

    Its own `fetch` and `chat` have no user.
    """

    __test__ = False

    def __init__(self, process: _binary.ServerProcess, app: Path, *, builds: bool) -> None:
        super().__init__(process.web)
        self.url = process.url
        """Where its API listens, also after a restart. It wants no token."""
        self._process = process
        self._app = app
        self._builds = builds
        self._app_name = ""
        self._vars: dict[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _control(self, route: str, **body: object) -> Any:
        return _http.request("POST", f"{self._process.control}/{route}", body)

    def _time_after(self, route: str, **body: object) -> datetime:
        return datetime.fromisoformat(self._control(route, **body)["now"])

    def request(self, method: str, path: str, body: object = NO_BODY) -> Any:
        """Makes any request of the API. `path` is what follows `/v1/apps/APP/`."""
        return _http.request(method, f"{self.url}/v1/apps/{self._app_name}/{path}", body)

    def call(self, actor: str, method: str, arguments: Arguments = None) -> Any:
        """Calls a method."""
        return self.request("POST", _path(actor, "call", method), dict(arguments or {}))

    def send(self, actor: str, method: str, arguments: Arguments = None) -> None:
        """Sends a message, and does not wait for its handling."""
        self.request("POST", _path(actor, "send", method), dict(arguments or {}))

    def start(
        self, actor: str, handler: str, arguments: Arguments = None, **limits: Unpack[RunLimits]
    ) -> TestRun:
        """Starts a run, and does not wait."""
        path = f"{_path(actor, 'runs', handler)}?{urlencode(limits)}"
        return self.get_run(self.request("POST", path, dict(arguments or {}))["id"])

    def run(
        self, actor: str, handler: str, arguments: Arguments = None, **limits: Unpack[RunLimits]
    ) -> Any:
        """Starts a run, and waits for its result."""
        return self.start(actor, handler, arguments, **limits).result()

    def get_run(self, id: str) -> TestRun:
        """A handle of any run, such as one that an actor or another run has started."""
        return TestRun(self, id)

    def approvals(self) -> list[Approval]:
        """The open approvals of all runs."""
        return list(self.request("GET", "approvals?limit=1000")["items"])

    def user(
        self, subject: str, *, claims: Mapping[str, object] | None = None, issuer: str | None = None
    ) -> TestUser:
        """An end user with a token. `issuer` names any table under `[users]`, if it has several."""
        issued = self._control("user-token", **given(subject=subject, claims=claims, issuer=issuer))
        return TestUser(self.web_url, issued["user"], issued["token"])

    def model(self, name: str) -> ScriptedModel:
        """One of the manifest's `[models]`."""
        return ScriptedModel(self, name)

    def now(self) -> datetime:
        """The time that the app sees."""
        return self._time_after("now")

    def advance(self, duration: Duration) -> datetime:
        """Moves the manual clock, and stops wherever work is due until that is done."""
        return self._time_after("advance", ms=whole_ms(duration))

    def jump(self, duration: Duration) -> datetime:
        """Moves the manual clock at once, as to the time-out of a model that hangs."""
        return self._time_after("jump", ms=whole_ms(duration))

    def settle(self) -> None:
        """Waits until all work that is due has been done, and all that it caused."""
        self._control("settle")

    def set_secret(self, name: str, value: str) -> None:
        """Sets or replaces a secret."""
        self.request("PUT", f"secrets/{segment(name)}", {"value": value})

    def deploy(
        self, *, app: str | Path | None = None, vars: Mapping[str, str] | None = None
    ) -> None:
        """Deploys a new version: with changed variables, or from a folder, which it builds."""
        path = self._app if app is None else Path(app).resolve()
        changed = {name: str(value) for name, value in (vars or {}).items()}
        if app is not None and self._builds:
            _binary.build(path)
        self._app_name = self._control("deploy", path=str(path), vars=self._vars | changed)["app"]
        self._app = path
        self._vars |= changed

    def evict(self, actor: str | None = None) -> None:
        """Takes an idle actor out of memory, or else all idle actors and waiting runs."""
        self._control("evict", actor=actor)

    def restart(self, *, downtime: Duration = 0) -> None:
        """Cuts off all work as a crash would, and starts again on the same data."""
        self._control("restart", ms=whole_ms(downtime))

    def log(self) -> str:
        """What the server and the app have logged so far."""
        return self._process.log()

    def stop(self) -> None:
        """Ends the server, and removes its data."""
        self._process.stop()


class Serve(Protocol):
    """The type of the fixture `serve`."""

    def __call__(self, **options: Unpack[ServeOptions]) -> TestServer: ...


def _check(options: ServeOptions) -> None:
    # With `models` misspelt, a test would call the real provider.
    known = ServeOptions.__annotations__
    for name in options:
        if name not in known:
            raise TypeError(f"`serve` has no option `{name}`; it has {', '.join(known)}")
    for name, answers in options.get("models", {}).items():
        if not isinstance(answers, list | tuple):
            raise TypeError(f"the script of the model `{name}` must be a list of answers")


def _flags(options: ServeOptions) -> list[str]:
    flags = ["--scripted"] if "models" in options else []
    clock = options.get("clock", "real")
    if isinstance(clock, datetime) and clock.tzinfo:
        return [*flags, f"--manual-clock={clock.astimezone(UTC).isoformat()}"]
    if clock == "manual":
        return [*flags, "--manual-clock"]
    if clock == "real":
        return flags
    raise ValueError('`clock` must be "real", "manual" or a datetime with a zone')


def serve(**options: Unpack[ServeOptions]) -> TestServer:
    """Starts a server with no state, and deploys the app on it.

    It uses the `torpor` in `TORPOR_BIN`, or else on the PATH. The first call of a process builds
    the app, if that has changed.
    """
    _check(options)
    flags = _flags(options)
    app = Path(options.get("app", ".")).resolve()
    builds = options.get("build", True)
    if builds:
        _binary.build_once(app)
    server = TestServer(_binary.ServerProcess(flags), app, builds=builds)
    try:
        server.deploy(vars=options.get("vars"))
        for name, value in options.get("secrets", {}).items():
            server.set_secret(name, value)
        for name, answers in options.get("models", {}).items():
            server.model(name).script(*answers)
    except BaseException:
        server.stop()
        raise
    return server
