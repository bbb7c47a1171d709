"""The host's interfaces. Their functions raise `Error`, and refuse what would trap the guest."""

import dataclasses
import functools
import importlib
import inspect
import sys
import typing
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from . import _activity, _chance
from ._errors import Error, HostError

IN_GUEST = sys.platform == "wasi"

_EFFECTS = ("agent", "chat", "embeddings", "run", "runs", "topics")
"""The interfaces whose functions are effects, in a run."""

_SUSPENDING = (
    "acquire_slot",
    "approval",
    "call_tools",
    "correct",
    "submit",
    "user_approval",
    "wait",
)
"""The functions that can suspend a run, which would cut off the bodies of its async steps."""

is_serving = False
"""False at the top level of a module, during the build or in a late import."""


def require_host() -> None:
    if not is_serving:
        cause = "the top level of a module runs without the host"
        raise RuntimeError(f"{cause}; move this into a method")


class _Absent:
    """Stands for the bindings outside a guest, so that an app can be imported there."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise RuntimeError("this needs the Torpor host; serve the app with `torpor dev`")


def bindings(module: str) -> Any:
    """One of the modules that componentize-py generates."""
    return importlib.import_module(module) if IN_GUEST else _Absent()


results = bindings("componentize_py_types")
types = bindings("wit_world.imports.torpor_runtime_types")


def from_failure(failure: Any) -> Error:
    return HostError(failure.code, failure.message, permanent=failure.permanent)


def to_failure(error: Error) -> Any:
    code, message = (text.encode(errors="replace").decode() for text in (error.code, error.message))
    return types.Failure(code, message, error.permanent)


def _checker(name: str, hint: Any) -> Callable[[Any], None]:
    """The bindings abort on a value of the wrong type, without a traceback."""
    arguments = typing.get_args(hint)
    if typing.get_origin(hint) is list:
        check_item = _checker(name, arguments[0])
        return lambda items: _each(check_item, items)
    if type(None) in arguments:
        check_some = _checker(name, arguments[0])
        return lambda value: None if value is None else check_some(value)
    if arguments and all(map(dataclasses.is_dataclass, arguments)):
        cases = {case: _checker(name, case) for case in arguments}
        return lambda value: cases[type(value)](value)
    if dataclasses.is_dataclass(hint):
        fields = {field: _checker(field, of) for field, of in typing.get_type_hints(hint).items()}
        return lambda record: _each(lambda field: fields[field](getattr(record, field)), fields)
    if hint not in (str, int, bytes, bool):
        return lambda _: None
    bits = {"limit": 32, "last": 32, "code": 16}.get(name, 64)

    def check(value: Any) -> None:
        if not isinstance(value, hint):
            raise TypeError(f"`{name}` must be of type {hint.__name__}, not {type(value).__name__}")
        if hint is int and not 0 <= value < 1 << bits:
            raise ValueError(f"`{name}` must be from 0 to {(1 << bits) - 1}, not {value}")
        if hint is str and not value.isascii():
            value.encode()

    return check


def _each(check: Callable[[Any], None], items: Any) -> None:
    for item in items:
        check(item)


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    hints = typing.get_type_hints(function)
    checks = [_checker(name, hints.get(name)) for name in inspect.signature(function).parameters]

    interface = function.__module__.rpartition(".")[2]
    # A step always reseeds.
    is_effect = interface in _EFFECTS and not function.__name__.endswith("_step")
    can_suspend = is_effect and function.__name__ in _SUSPENDING

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        require_host()
        for check, argument in zip(checks, arguments, strict=True):
            check(argument)
        if can_suspend and not _chance.is_in_step():
            _activity.current.finish_steps()
        try:
            return function(*arguments)
        except results.Err as refusal:
            raise from_failure(refusal.value) from None
        finally:
            if is_effect:
                _chance.after_effect()

    return call


def _interface(name: str) -> Any:
    if not IN_GUEST:
        return _Absent()
    members = vars(bindings(f"wit_world.imports.{name}"))
    functions = {name: _guarded(each) for name, each in members.items() if _is_import(each)}
    return SimpleNamespace(**{**members, **functions})


def _is_import(member: object) -> bool:
    return inspect.isfunction(member) and member.__module__.startswith("wit_world.")


actors = _interface("actors")
agent = _interface("agent")
alarm = _interface("alarm")
artifacts = _interface("artifacts")
chat = _interface("chat")
context = _interface("context")
conversations = _interface("conversations")
embeddings = _interface("embeddings")
intents = _interface("intents")
ledger = _interface("ledger")
live = _interface("live")
run = _interface("run")
runs = _interface("runs")
sockets = _interface("sockets")
steps = bindings("wit_world.imports.steps")
storage = _interface("storage")
topics = _interface("topics")
web = _interface("web")
