"""What every kind of work can reach."""

import functools
import json
from collections.abc import Callable, Coroutine
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Concatenate,
    ParamSpec,
    TypeVar,
    Unpack,
    cast,
    overload,
)

from . import _host, _json
from ._errors import Error
from ._json import ANY, T
from ._remote import Proxy, Remote, SendOptions, StartOptions, Topic, class_of, run_of
from ._waits import RunHandle

if TYPE_CHECKING:
    from ._actor import Actor

A = TypeVar("A", bound="Actor")
P = ParamSpec("P")
R = TypeVar("R")


class AppScope:
    """The rest of the app, as every context and the HTTP handler reach it."""

    _is_run: ClassVar[bool] = False
    _is_tool_context: ClassVar[bool] = False

    @functools.cached_property
    def _info(self) -> Any:
        return json.loads(_host.context.info())

    @property
    def app(self) -> str:
        """The app's name."""
        return str(self._info["app"])

    @property
    def version(self) -> int:
        """The version of the app that is running."""
        return int(self._info["version"])

    def var(self, name: str) -> str:
        """One of the manifest's `[vars]`."""
        value: str | None = _host.context.variable(name)
        if value is None:
            remedy = "add it under [vars] in torpor.toml"
            raise Error("not_found", f"there is no variable `{name}`; {remedy}")
        return value

    def secret(self, name: str) -> str:
        """What stands for a secret in a request's headers or URL. The host fills it in."""
        return f"__torpor_secret_{name}__"

    def remote(self, class_name: str, name: str) -> Remote:
        """An actor whose class is not in this component."""
        return Remote(class_name, name, in_run=self._is_run)

    def actor(self, cls: type[A], name: str) -> A:
        """A stand-in whose methods call an actor and wait: `ctx.actor(Counter, "a").increment()`.

        The callee commits by itself. From a turn, a rollback does not undo the call and a retry
        repeats it. From a run, it takes effect exactly once.
        """
        remote = self.remote(class_of(cls).name, name)
        return cast(
            A, Proxy(cls, lambda method, by_name: remote.call(method.name, by_name, method.returns))
        )

    def send(self, cls: type[A], name: str, **options: Unpack[SendOptions]) -> A:
        """A stand-in whose methods send a message: `ctx.send(Counter, "a").increment()`.

        They return `None`, whatever their hints say. From a turn, it leaves once that commits.
        """
        remote = self.remote(class_of(cls).name, name)
        return cast(
            A, Proxy(cls, lambda method, by_name: remote.send(method.name, by_name, **options))
        )

    @overload
    def spawn(
        self,
        cls: type["Actor"],
        name: str,
        handler: Callable[Concatenate[Any, P], Coroutine[Any, Any, R]],
        **options: Unpack[StartOptions],
    ) -> Callable[P, RunHandle[R]]: ...
    @overload
    def spawn(
        self,
        cls: type["Actor"],
        name: str,
        handler: Callable[Concatenate[Any, P], R],
        **options: Unpack[StartOptions],
    ) -> Callable[P, RunHandle[R]]: ...
    def spawn(
        self,
        cls: type["Actor"],
        name: str,
        handler: Callable[Concatenate[Any, P], Any],
        **options: Unpack[StartOptions],
    ) -> Callable[P, RunHandle[Any]]:
        """A function that starts a run: `ctx.spawn(Worker, "a", Worker.count)(3)`.

        From a turn, the run starts once the turn commits. From a run, it is a child.
        """
        found = run_of(cls, handler)
        remote = self.remote(class_of(cls).name, name)

        def start(*given: P.args, **named: P.kwargs) -> RunHandle[Any]:
            return remote.start(found.name, found.arguments(given, named), found.returns, **options)

        return start

    def run(self, id: str, returns: type[T] = ANY) -> RunHandle[T]:
        """Any run of this app, by its id."""
        return RunHandle(id, returns)

    def topic(self, name: str) -> Topic:
        """A topic of this app."""
        return Topic(name)

    def put_artifact(self, content: bytes) -> str:
        """Durably stores bulk bytes, and returns their digest. A run does that within a step."""
        return str(_host.artifacts.put(content))

    def artifact(self, digest: str) -> bytes | None:
        """The artifact with that digest."""
        content: bytes | None = _host.artifacts.get(digest)
        return content

    def call_host(self, function: str, argument: object = None, returns: type[T] = ANY) -> T:
        """Calls a function of the embedding program, which must be listed under `functions`."""
        text = _host.context.call_host(function, _json.encode(argument))
        result: T = _json.decode(text, returns, f"the result of `{function}`")
        return result


class Scope(AppScope):
    """The base of every context: who is at work, and the rest of the app."""

    @property
    def user_id(self) -> str | None:
        """The id of the end user for whom this work is done. The host vouches for it."""
        user: str | None = self._info.get("user")
        return user

    @property
    def class_name(self) -> str:
        """This actor's class, in kebab-case."""
        return str(self._info["class"])

    @property
    def name(self) -> str:
        """This actor's name."""
        return str(self._info["name"])


class ToolContext(Scope):
    """One call of a tool or a flow's step that is a static method."""

    _is_tool_context = True

    @property
    def key(self) -> str:
        """The same if this call is made again. It also names the signal that ends its job."""
        return str(self._info["key"])

    @property
    def run_id(self) -> str:
        """The id of the run that makes this call."""
        return str(self._info["run"])
