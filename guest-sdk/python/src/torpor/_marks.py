"""The decorators that give an actor's functions their roles."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

from ._errors import DefinitionError

F = TypeVar("F", bound=Callable[..., Any])
Marks = dict[str, dict[str, bool]]


def unwrapped(function: Any) -> Any:
    return function.__func__ if isinstance(function, staticmethod) else function


def marks_of(function: Any) -> Marks:
    """A function's roles, each with its options."""
    return getattr(unwrapped(function), "_torpor_marks", {})


def _mark(function: Any, role: str, **options: bool) -> Any:
    if function is None:
        return lambda function: _mark(function, role, **options)
    if not callable(function):
        raise DefinitionError(f"@{role} goes on a function, and takes its options by name")
    unwrapped(function)._torpor_marks = {**marks_of(function), role: options}
    return function


def _handles(event: str, function: F) -> F:
    _mark(function, event)
    return function


def alarm(method: F) -> F:
    """Marks the method that handles the actor's alarm. Callers cannot reach it."""
    return _handles("alarm", method)


def on_open(method: F) -> F:
    """Marks the method that takes a new `Socket`, and the URL's query parameters by name."""
    return _handles("on_open", method)


def on_message(method: F) -> F:
    """Marks the method that takes a `Socket` and its message, which is `str` or `bytes`."""
    return _handles("on_message", method)


def on_close(method: F) -> F:
    """Marks the method that takes a `Socket` that has closed, the code and the reason."""
    return _handles("on_close", method)


@overload
def run(function: F, /) -> F: ...
@overload
def run(*, inbox: bool = False) -> Callable[[F], F]: ...
def run(function: Any = None, /, *, inbox: bool = False) -> Any:
    """Marks a durable run: a static method whose first parameter is a `Run`.

    With `inbox`, it drains the actor's inbox, and a message starts it.
    """
    return _mark(function, "run", inbox=inbox)


@overload
def tool(function: F, /) -> F: ...
@overload
def tool(
    *, repeatable: bool = False, read_only: bool = False, confirm: bool = False
) -> Callable[[F], F]: ...
def tool(
    function: Any = None,
    /,
    *,
    repeatable: bool = False,
    read_only: bool = False,
    confirm: bool = False,
) -> Any:
    """Marks a function that the class's models can call. Its docstring is its description.

    With `self` it is a method as well. A static method runs in an instance of its own, and can take
    a `ToolContext` first. `repeatable` says that a call may be made again after a crash,
    `read_only` that it changes nothing, and `confirm` that the run's end user must confirm it.
    """
    return _mark(function, "tool", repeatable=repeatable, read_only=read_only, confirm=confirm)


@overload
def step(function: F, /) -> F: ...
@overload
def step(*, at_most_once: bool = False) -> Callable[[F], F]: ...
def step(function: Any = None, /, *, at_most_once: bool = False) -> Any:
    """Marks a static method as a step of the manifest's flows. It is called as a tool is.

    If a crash cuts it off it runs again, unless it is to run `at_most_once`.
    """
    return _mark(function, "step", repeatable=not at_most_once)
