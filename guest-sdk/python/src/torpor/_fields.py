"""An actor's fields: loaded once for each instance, and saved by each turn that changes them."""

import dataclasses
import functools
import json
from typing import Any

from . import _host, _json
from ._errors import Error
from ._handler import Handler
from ._shapes import Misfit, shape_of


@dataclasses.dataclass
class _Loaded:
    actor: Any
    stored: str


_loaded: _Loaded | None = None
"""`None` during a turn, and after one that failed."""


def turn(cls: type, handler: Handler, given: tuple[Any, ...], arguments: dict[str, Any]) -> str:
    """Calls a method of the actor, saves what it changed, and returns its result as JSON."""
    global _loaded
    loaded, _loaded = _loaded or _load(cls), None
    result = handler.invoke((loaded.actor, *given), arguments)
    _save(loaded)
    _loaded = loaded
    return result


def _load(cls: type) -> _Loaded:
    stored = _host.storage.load_fields()
    if stored is None:
        # The first turn saves any fields, so that a default such as a random id stays.
        return _Loaded(cls(), "{}")
    try:
        return _Loaded(shape_of(cls).read(json.loads(stored) or {}), stored.decode())
    except (Misfit, ValueError) as fault:
        remedy = "roll back, or widen the field's type so that it reads the old form"
        message = f"the stored fields do not fit the actor's class ({fault}); {remedy}"
        raise Error("invalid_fields", message) from None


@functools.cache
def _field_names(cls: Any) -> frozenset[str]:
    return frozenset(field.name for field in dataclasses.fields(cls))


def _save(loaded: _Loaded) -> None:
    cls: Any = type(loaded.actor)
    for name in vars(loaded.actor).keys() - _field_names(cls):
        if not name.startswith("_"):
            remedy = f"declare it in the class, as `{name}: TYPE = DEFAULT`, or name it `_{name}`"
            raise _refused(f"`self.{name}` is no field, so it would be lost; {remedy}")
    try:
        text = _json.encode(loaded.actor)
        if text == loaded.stored:
            return
        # What cannot be read back would leave an actor that cannot wake.
        shape_of(cls).read(json.loads(text))
    except Error as error:
        raise _refused(f"the fields cannot be saved, since {error.message}") from None
    except Misfit as misfit:
        raise _refused(f"a field does not fit its type ({misfit}); fix one of the two") from None
    _host.storage.save_fields(text.encode())
    loaded.stored = text


def _refused(message: str) -> Error:
    return Error("invalid_fields", message, permanent=True)
