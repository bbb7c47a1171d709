"""JSON text, to and from typed values."""

import base64
import dataclasses
import enum
import json
from collections.abc import Mapping
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any
from uuid import UUID

from ._errors import Error
from ._shapes import REST, Misfit, shape_of

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    T = TypeVar("T", default=Any)
else:
    from typing import TypeVar

    T = TypeVar("T")

ANY: Any = Any
"""The default where a type can be asked for: the value as `json.loads` gives it."""


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        members: dict[str, Any] = {}
        for field in dataclasses.fields(value):
            member = getattr(value, field.name)
            members.update(member if REST in field.metadata else {field.name: member})
        return members
    match value:
        case enum.Enum():
            return value.value
        case datetime():
            return (value if value.tzinfo else value.replace(tzinfo=UTC)).isoformat()
        case date() | time():
            return value.isoformat()
        case timedelta():
            return value.total_seconds()
        case UUID() | Decimal():
            return str(value)
        case bytes() | bytearray():
            return base64.b64encode(value).decode()
        case set() | frozenset():
            # Equal sets must give equal text, or a replay could differ.
            return sorted(value, key=_ENCODER.encode)
        case Mapping():
            return dict(value)
    raise TypeError(f"it has type {type(value).__qualname__}; use a dataclass or a built-in type")


_ENCODER = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_plain
)


def encode(value: object) -> str:
    try:
        text = _ENCODER.encode(value)
        if not text.isascii():
            text.encode()
    except (TypeError, ValueError) as error:
        raise Error("invalid_json", f"a value has no JSON form: {error}", permanent=True) from None
    return text


def options(**members: object) -> str:
    """An object of the members that are given."""
    return encode({name: value for name, value in members.items() if value is not None})


def convert(value: Any, hint: Any, what: str, *, permanent: bool = False) -> Any:
    """Makes a value of a type from parsed JSON."""
    try:
        return shape_of(hint).read(value)
    except Misfit as misfit:
        message = f"{what} does not fit its type: {misfit}"
        raise Error("invalid_json", message, permanent=permanent) from None


def decode(text: str | bytes, hint: Any, what: str, *, permanent: bool = False) -> Any:
    try:
        value = json.loads(text)
    except ValueError as error:
        raise Error("invalid_json", f"{what} is not JSON: {error}", permanent=permanent) from None
    return convert(value, hint, what, permanent=permanent)
