"""The actor's keys and values, and its alarm."""

import contextlib
import json
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any, TypedDict, Unpack

from . import _host, _json, _unknown
from ._errors import Error
from ._json import ANY, T
from ._sql import Savepoint, Sql
from ._time import Duration, from_unix_ms, unix_ms, whole_ms


class Range(TypedDict, total=False):
    """Which keys to list. `start` is included; `start_after` and `end` are not."""

    prefix: str | None
    start: str | None
    start_after: str | None
    end: str | None
    reverse: bool
    limit: int | None


_read_in_part: dict[str, _unknown.Stored] = {}
"""The values with unknown members that this turn has read, by key."""


def forget_reads() -> None:
    _read_in_part.clear()


def _value(key: str, stored: bytes, kind: Any) -> Any:
    value, with_unknown = _json.decode_stored(stored, kind, f"the value of {key!r}")
    if with_unknown:
        _read_in_part[key] = with_unknown
    else:
        _read_in_part.pop(key, None)
    return value


def _keep_unknown(key: str, text: str) -> _unknown.Stored:
    try:
        return _unknown.keep(_read_in_part[key], json.loads(text))
    except _unknown.WouldLose as names:
        cause = f"the new value of {key!r} could lose stored members that the code does not know"
        remedy = "deploy a version that knows them, or delete the key first"
        raise Error("invalid_json", f"{cause}: {names}; {remedy}", permanent=True) from None


def _keys(keys: Iterable[str]) -> list[str]:
    if isinstance(keys, str):
        raise TypeError("this takes several keys; put the one in a list")
    return list(keys)


_transactions: list[dict[str, tuple[bytes | None, _unknown.Stored | None]]] = []
"""For each open transaction, outermost first, what the keys that it wrote held before."""


def _before_write(keys: Iterable[str]) -> None:
    if not _transactions:
        return
    for key in keys:
        if key not in _transactions[-1]:
            _transactions[-1][key] = _host.storage.get([key])[0], _read_in_part.get(key)


def _restore(key: str, value: bytes | None, with_unknown: _unknown.Stored | None) -> None:
    if value is None:
        _host.storage.delete([key])
    else:
        _host.storage.put([_host.storage.Entry(key, value)])
    _read_in_part.pop(key, None)
    if with_unknown:
        _read_in_part[key] = with_unknown


class Storage:
    """An ordered store of the actor's own. Its writes are part of the turn.

    Values are JSON, except through the `_bytes` methods. `kind` is the type to read them as. If a
    turn reads a value as a type that lacks some of its members and then puts that key, those
    members stay. To be rid of them, delete the key first.
    """

    @property
    def sql(self) -> Sql:
        """The actor's SQLite database."""
        return Sql()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """For `with`. If the block raises, its changes to SQL and to keys are undone.

        Its other changes, such as those to fields, stay. Transactions can be nested. Those of other
        tasks would be undone too, so the block should not `await`.
        """
        savepoint = Savepoint()
        _transactions.append({})
        try:
            yield
        except BaseException:
            for key, saved in _transactions.pop().items():
                _restore(key, *saved)
            savepoint.roll_back()
            raise
        for key, saved in _transactions.pop().items():
            if _transactions:
                _transactions[-1].setdefault(key, saved)
        savepoint.release()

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
        texts = {key: _json.encode(value) for key, value in entries.items()}
        merged = {key: _keep_unknown(key, texts[key]) for key in texts if key in _read_in_part}
        for key, stored in merged.items():
            texts[key] = _json.encode(stored.whole)
        _before_write(texts)
        _host.storage.put([_host.storage.Entry(key, text.encode()) for key, text in texts.items()])
        _read_in_part.update(merged)

    def put_bytes(self, key: str, value: bytes) -> None:
        """Sets a key to bytes of any kind."""
        _before_write([key])
        _host.storage.put([_host.storage.Entry(key, value)])
        _read_in_part.pop(key, None)

    def delete(self, key: str) -> bool:
        """Removes a key, and says whether it was there."""
        return self.delete_many([key]) > 0

    def delete_many(self, keys: Iterable[str]) -> int:
        """Removes each key, and returns how many were there."""
        keys = _keys(keys)
        _before_write(keys)
        count = int(_host.storage.delete(keys))
        for key in keys:
            _read_in_part.pop(key, None)
        return count

    def delete_all(self) -> None:
        """Removes every key. The fields, the alarm and the SQL database stay."""
        if _transactions:
            message = "a transaction cannot undo `delete_all`; call it outside"
            raise Error("sql_error", message, permanent=True)
        _host.storage.delete_all()
        forget_reads()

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
