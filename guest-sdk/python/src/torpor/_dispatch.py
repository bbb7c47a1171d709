"""What each export of the component does."""

import inspect
import json
from typing import Any

from . import _activity, _chance, _fields, _host, _json
from ._errors import DefinitionError
from ._handler import Handler, read_input
from ._ledger import Fact, read_row_to_change
from ._registry import Section, classes, missing, schema_of, streams, triggers
from ._run import Run
from ._scope import ToolContext
from ._shapes import documentation, hints_of, shape_of
from ._sockets import Socket
from ._waits import read_ending
from ._work import Acquire, Attached, Commit

_server: Any = None
"""What serves the app's ASGI app, if it has one."""


def _is_asgi_app(candidate: Any) -> bool:
    """Other things are called `app` too, such as a command line or a compiled graph."""
    if not callable(candidate) or isinstance(candidate, type):
        return False
    try:
        parameters = inspect.signature(candidate).bind("scope", "receive", "send").arguments
    except (TypeError, ValueError, NameError):
        return False
    is_async = any(map(inspect.iscoroutinefunction, (candidate, type(candidate).__call__)))
    return is_async or "scope" in parameters


def adopt_asgi_app(candidate: object) -> None:
    """Makes it the HTTP handler, if it is an ASGI app. Only then is asyncio loaded for that."""
    global _server
    if _is_asgi_app(candidate):
        from ._web.server import Server

        _server = Server(candidate)


def describe() -> str:
    """Raises `DefinitionError` unless everything can be served."""
    if not (classes or triggers or streams or _server):
        raise DefinitionError(
            "app.py defines no class and no routes; subclass torpor.Actor, import one that does, "
            "or name an ASGI app `app`"
        )
    described = {name: each.describe() for name, each in classes.items()}
    return _json.options(
        classes=described, triggers=_work(triggers), streams=_work(streams), web=bool(_server)
    )


def _work(section: Section) -> dict[str, Any]:
    return {
        name: {"description": documentation(cls), "input": schema_of(cls), **cls._torpor_terms}
        for name, cls in section.items()
    }


def _find(items: dict[str, Any], name: str) -> Any:
    if name not in items:
        raise missing(name)
    return items[name]


def call(class_name: str, name: str, arguments: str) -> str:
    cls = classes[class_name]
    method: Handler = _find(cls.methods, name)
    return _fields.turn(cls.type, cls.migrations, method, (), read_input(method.input, arguments))


def _event(class_name: str, event: str, *given: object, arguments: str = "null") -> None:
    cls = classes[class_name]
    for handler in cls.marked(event).values():
        _fields.turn(cls.type, cls.migrations, handler, given, read_input(handler.input, arguments))


def on_alarm(class_name: str) -> None:
    if not classes[class_name].marked("alarm"):
        raise missing("@alarm")
    _event(class_name, "alarm")


def on_open(class_name: str, socket: str, parameters: str) -> None:
    _event(class_name, "on_open", Socket(socket), arguments=parameters)


def on_message(class_name: str, socket: str, frame: Any) -> None:
    _event(class_name, "on_message", Socket(socket), frame.value)


def on_close(class_name: str, socket: str, code: int, reason: str) -> None:
    _event(class_name, "on_close", Socket(socket), code, reason)


def run(class_name: str, name: str, arguments: str) -> str:
    handler: Handler = _find(classes[class_name].marked("run"), name)
    _chance.watch_for_forks(_host.context.info)
    return handler.invoke((Run(),), read_input(handler.input, arguments))


def call_tool(class_name: str, name: str, arguments: str) -> str:
    cls = classes[class_name]
    handler: Handler = _find(cls.marked("tool") | cls.marked("step"), name)
    return handler.invoke((ToolContext(),) * handler.given, read_input(handler.input, arguments))


def identify(class_name: str, name: str, fact: Any) -> str | None:
    projection = _find(classes[class_name].projections, name)
    identity = _activity.call(projection.identity, Fact(fact))
    if not isinstance(identity, str | None):
        raise TypeError(
            f"{projection.__qualname__}.identity gave {identity!r}; return a str or None"
        )
    return identity


def reduce(class_name: str, name: str, state: str | None, fact: Any) -> str:
    projection = _find(classes[class_name].projections, name)
    row = projection() if state is None else read_row_to_change(projection, state)
    _activity.call(row.reduce, Fact(fact))
    return _json.encode_faithfully(row, projection, f"a row of `{name}`")


def _opened(section: Section, name: str, text: str) -> Any:
    return read_input(shape_of(section[name]), text)


def _returns(function: Any) -> Any:
    return hints_of(function).get("return", Any)


def acquire(name: str, intent: str) -> str:
    return _json.encode(_activity.call(_opened(triggers, name, intent).acquire, Acquire()))


def commit(name: str, intent: str, output: str) -> None:
    trigger = _opened(triggers, name, intent)
    acquired = _json.decode(output, _returns(trigger.acquire), "the output")
    _activity.call(trigger.commit, acquired, Commit())


def commit_cancelled(name: str, intent: str) -> None:
    _activity.call(_opened(triggers, name, intent).commit_cancelled, Commit())


def serve(name: str, opening: str) -> str:
    return _json.encode(_activity.call(_opened(streams, name, opening).serve, Attached()))


def commit_stream(name: str, opening: str, ending: str) -> str:
    stream = _opened(streams, name, opening)
    ended = read_ending(json.loads(ending), _returns(stream.serve))
    return _json.encode(_activity.call(stream.commit, ended, Commit()))


def handle_request(request: Any, response_out: Any) -> None:
    _server.handle(request, response_out)
