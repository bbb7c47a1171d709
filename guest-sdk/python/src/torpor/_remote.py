"""Other actors, and topics."""

import sys
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypedDict, Unpack

from . import _host, _json
from ._handler import kebab
from ._json import ANY, T
from ._time import Duration, optional_ms
from ._waits import RunHandle


class SendOptions(TypedDict, total=False):
    """How a message is sent."""

    id: str
    """For 24 hours, a repeat from this actor is dropped; another body is a dead letter."""
    delay: Duration
    """Holds the message back for this long."""
    notify: bool
    """If false, the message neither wakes nor starts the run that drains the inbox."""


class StartOptions(TypedDict, total=False):
    """How a run is started. Each `max_` lowers that limit of its class."""

    priority: int
    """From 0, critical, to 4, backlog. The default is 2, or a child's parent's."""
    max_duration: Duration
    max_tool_calls: int
    max_recursion_depth: int
    max_tokens_in: int
    max_tokens_out: int
    max_cost_usd: str | Decimal
    idempotency_key: str
    """Only in the HTTP handler: the same user's start with the same key gives the same run."""


def _wire(options: Any, known: Any, duration: str) -> str:
    for name in options.keys() - known.__optional_keys__:
        raise TypeError(
            f"there is no option `{name}`; choose among {sorted(known.__optional_keys__)}"
        )
    members = dict(options)
    members[f"{duration}_ms"] = optional_ms(members.pop(duration, None))
    return _json.options(**members)


def lower_start_options(options: StartOptions) -> str:
    return _wire(options, StartOptions, "max_duration")


class Remote:
    """An actor, reached by the names that its methods and runs have on the wire.

    Arguments are a dict or a dataclass, by parameter name.
    """

    def __init__(self, class_name: str, name: str, *, in_run: bool) -> None:
        self._address = _host.types.Address(class_name, name)
        self._through = _host.run if in_run else _host.actors

    def call(self, method: str, arguments: object = None, returns: type[T] = ANY) -> T:
        """Calls a method, and waits for its result."""
        text = self._through.call(self._address, method, _json.encode(arguments))
        result: T = _json.decode(text, returns, f"the result of `{method}`")
        return result

    def send(self, method: str, arguments: object = None, **options: Unpack[SendOptions]) -> None:
        """Sends a call of a method as a message; from a turn, once that has committed."""
        wire = _wire(options, SendOptions, "delay")
        self._through.send(self._address, method, _json.encode(arguments), wire)

    def start(
        self,
        handler: str,
        arguments: object = None,
        returns: type[T] = ANY,
        **options: Unpack[StartOptions],
    ) -> RunHandle[T]:
        """Starts a run; from a turn, once that has committed. From a run, it is a child."""
        wire = lower_start_options(options)
        run = _host.runs.start(self._address, handler, _json.encode(arguments), wire)
        return RunHandle(run, returns)


def class_of(cls: Any) -> Any:
    if not hasattr(cls, "_torpor_class"):
        raise TypeError(f"{cls!r} is no subclass of Actor; to go by a class's name, use `remote`")
    return cls._torpor_class


def run_of(cls: Any, function: object) -> Any:
    for handler in class_of(cls).marked("run").values():
        if handler.function is function:
            return handler
    raise TypeError(f"{function!r} is no run of {cls.__qualname__}; mark it with @run")


def _is_in_async_code() -> bool:
    asyncio = sys.modules.get("asyncio")
    return bool(asyncio and asyncio._get_running_loop())


async def _awaitable(result: Any) -> Any:
    return result


class Proxy:
    """Has the methods of a class, each of which passes its handler and arguments to `deliver`.

    In async code, the result of an `async` method is awaited, as its hints say.
    """

    def __init__(self, cls: Any, deliver: Callable[[Any, dict[str, Any]], Any]) -> None:
        self._class, self._deliver = class_of(cls), deliver

    def __getattr__(self, name: str) -> Callable[..., Any]:
        handler = self._class.handlers.get(name)
        if handler is None or handler.name not in self._class.methods:
            advice = "only methods can be called; use `spawn` for a run, and a method for a field"
            raise AttributeError(f"`{self._class.name}` has no method `{name}`: {advice}")

        def deliver(*given: Any, **named: Any) -> Any:
            result = self._deliver(handler, handler.arguments(given, named))
            return _awaitable(result) if handler.is_async and _is_in_async_code() else result

        return deliver

    def __setattr__(self, name: str, value: object) -> None:
        if name not in ("_class", "_deliver"):
            raise AttributeError(f"`{name}` of an actor can be set only by one of its methods")
        super().__setattr__(name, value)


class Topic:
    """A topic of this app. What a turn does with it takes effect when the turn commits."""

    def __init__(self, name: str) -> None:
        self.name = name

    def follow(self, method: str | Callable[..., object]) -> None:
        """Has each later message put in this actor's inbox, as a call of `method`."""
        name = method if isinstance(method, str) else kebab(method.__name__)
        _host.topics.follow(self.name, name)

    def unfollow(self) -> None:
        """Stops following."""
        _host.topics.unfollow(self.name)

    def emit(self, payload: object = None) -> None:
        """Sends each follower `payload`, once and in order, as the arguments of its method."""
        _host.topics.emit(self.name, _json.encode(payload))
