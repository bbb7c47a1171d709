"""The actor's keys and values, and its alarm."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any, TypedDict, Unpack

from . import _host, _json
from ._json import ANY, T
from ._time import Duration, from_unix_ms, unix_ms, whole_ms


class Range(TypedDict, total=False):
    """Which keys to list. `start` is included; `start_after` and `end` are not."""

    prefix: str | None
    start: str | None
    start_after: str | None
    end: str | None
    reverse: bool
    limit: int | None


def _value(key: str, stored: bytes, kind: Any) -> Any:
    return _json.decode(stored, kind, f"the value of {key!r}")


def _keys(keys: Iterable[str]) -> list[str]:
    if isinstance(keys, str):
        raise TypeError("this takes several keys; put the one in a list")
    return list(keys)


class Storage:
    """An ordered store of the actor's own. Its writes are part of the turn.

    Values are JSON, except through the `_bytes` methods. `kind` is the type to read them as.
    """

    def get(self, key: str, kind: type[T] = ANY) -> T | None:
        """The value of a key, or `None`."""
        return self.get_many([key], kind).get(key)

    def get_many(self, keys: Iterable[str], kind: type[T] = ANY) -> dict[str, T]:
        """The values of those keys that are there."""
        keys = _keys(keys)
        found = zip(keys, _host.storage.get(keys), strict=True)
        return {key: _value(key, stored, kind) for key, stored in found if stored is not None}

    def get_bytes(self, key: str) -> bytes | None:
        """The value of a key, as it is stored."""
        stored: bytes | None = _host.storage.get([key])[0]
        return stored

    def put(self, key: str, value: object) -> None:
        """Sets a key."""
        self.put_many({key: value})

    def put_many(self, entries: Mapping[str, object]) -> None:
        """Sets each key; on an error, none."""
        entry = _host.storage.Entry
        _host.storage.put([entry(key, _json.encode(entries[key]).encode()) for key in entries])

    def put_bytes(self, key: str, value: bytes) -> None:
        """Sets a key to bytes of any kind."""
        _host.storage.put([_host.storage.Entry(key, value)])

    def delete(self, key: str) -> bool:
        """Removes a key, and says whether it was there."""
        return self.delete_many([key]) > 0

    def delete_many(self, keys: Iterable[str]) -> int:
        """Removes each key, and returns how many were there."""
        return int(_host.storage.delete(_keys(keys)))

    def delete_all(self) -> None:
        """Removes every key. The fields and the alarm stay."""
        _host.storage.delete_all()

    def list(self, kind: type[T] = ANY, **keys: Unpack[Range]) -> dict[str, T]:
        """The entries of a range, in the order of their keys' UTF-8 bytes."""
        return {key: _value(key, stored, kind) for key, stored in self.list_bytes(**keys).items()}

    def list_bytes(self, **keys: Unpack[Range]) -> dict[str, bytes]:
        """As `list`, with the values as they are stored."""
        everything = {**dict.fromkeys(Range.__optional_keys__), "reverse": False}
        entries = _host.storage.entries(_host.storage.KeyRange(**{**everything, **keys}))
        return {entry.key: entry.value for entry in entries}


class Alarm:
    """Wakes the method marked `@alarm` at a set time, across restarts."""

    def get(self) -> datetime | None:
        """When it is due. Inside its handler it is unset, until the handler sets it again."""
        due_ms = _host.alarm.get()
        return None if due_ms is None else from_unix_ms(due_ms)

    def set(self, at: datetime) -> None:
        """Sets or moves it. A time in the past means at once."""
        _host.alarm.set(unix_ms(at))

    def set_after(self, delay: Duration) -> None:
        """Sets or moves it to `delay` from now."""
        _host.alarm.set(unix_ms(datetime.now(UTC)) + whole_ms(delay))

    def delete(self) -> None:
        """Unsets it."""
        _host.alarm.delete()
