"""The actor's SQLite database."""

import struct
import types
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

from . import _host, _json
from ._errors import Error, HostError
from ._json import ANY, T
from ._shapes import hints_of

SqlValue = int | float | str | bytes | None
"""The value of a column."""

SqlBinding = SqlValue | bytearray | memoryview | Sequence[float]
"""A parameter. A `bool` is 1 or 0, and a list of numbers is a vector."""

_bindings = _host.bindings("wit_world.imports.sql")


def _call(function: str, *arguments: Any) -> Any:
    """Unlike the functions of `_host` it checks no types, which `_lower` has done."""
    _host.require_host()
    try:
        return getattr(_bindings, function)(*arguments)
    except _host.results.Err as refusal:
        raise _host.from_failure(refusal.value) from None


def _text(text: str) -> str:
    if not isinstance(text, str):
        raise TypeError(f"expected a str, not {type(text).__name__}")
    if not text.isascii():
        # The bindings would abort on half of a surrogate pair.
        text.encode()
    return text


def _lower(value: object) -> Any:
    if value is None:
        return _bindings.Value_Null()
    if isinstance(value, str):
        return _bindings.Value_Text(_text(value))
    if isinstance(value, int):
        if not -(1 << 63) <= value < 1 << 63:
            cause = f"{value} does not fit SQLite's signed 64-bit integers"
            raise OverflowError(f"{cause}; bind it as a str")
        return _bindings.Value_Integer(int(value))
    if isinstance(value, float):
        return _bindings.Value_Real(float(value))
    if isinstance(value, bytes | bytearray | memoryview):
        return _bindings.Value_Blob(bytes(value))
    if isinstance(value, Sequence) and not isinstance(value, tuple):
        try:
            return _bindings.Value_Blob(struct.pack(f"<{len(value)}f", *value))
        except struct.error:
            pass
    remedy = "bind a str, an int, a float, None, bytes or a list of numbers, each as an argument"
    raise TypeError(f"this {type(value).__name__} cannot be a parameter of SQL; {remedy}")


def _read_column(name: str, value: SqlValue, hint: Any) -> Any:
    """Makes a value of a type, which may be one that SQLite lacks."""
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    choices = typing.get_args(hint) if is_union else (hint,)
    if Any in choices or type(value) in choices:
        return value
    if isinstance(value, int) and bool in choices:
        return value != 0
    if not isinstance(value, bytes):
        return _json.convert(value, hint, f"the column `{name}`")
    if list[float] in choices and len(value) % 4 == 0:
        return list(struct.unpack(f"<{len(value) // 4}f", value))
    raise Error("sql_error", f"the column `{name}` has a blob of {len(value)} bytes, not {hint}")


def _row_reader(names: list[str], kind: Any) -> Callable[[tuple[SqlValue, ...]], Any]:
    if kind is Any:
        return lambda values: dict(zip(names, values, strict=True))
    hints = hints_of(kind) if isinstance(kind, type) else {}
    if hints:
        return lambda values: kind(
            **{
                name: _read_column(name, value, hints[name])
                for name, value in zip(names, values, strict=True)
                if name in hints
            }
        )
    if len(names) != 1:
        remedy = "select one column, or read the row as a dataclass"
        raise Error("sql_error", f"a row of {names} is no {kind}; {remedy}")
    return lambda values: _read_column(names[0], values[0], kind)


class SqlCursor:
    """The rows of a result, which are fetched in batches as they are read. It lasts for its turn.

    A row is a dict. With `kind` it is a dataclass or the like, by its columns' names, or else the
    value of its only column. A vector can be read as `list[float]`.
    """

    column_names: list[str]
    rows_written: int
    """How many rows the statement inserted, updated or deleted, not counting triggers."""
    last_row_id: int
    """The id of the row that was last inserted in this turn, or 0."""
    _values: list[SqlValue]
    """The current batch, one row after another."""
    _more: int | None
    """The host's cursor, while it may have more."""

    def __init__(self, outcome: Any) -> None:
        self.column_names = outcome.columns
        self.rows_written = outcome.changes
        self.last_row_id = outcome.last_row_id
        self._take(outcome.rows)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> dict[str, Any]:
        return dict(zip(self.column_names, next(self.raw()), strict=True))

    def rows(self, kind: type[T] = ANY) -> Iterator[T]:
        """The rows that are left, one at a time."""
        return map(_row_reader(self.column_names, kind), self.raw())

    def to_list(self, kind: type[T] = ANY) -> list[T]:
        """The rows that are left."""
        return list(self.rows(kind))

    def first(self, kind: type[T] = ANY) -> T | None:
        """The next row, or `None`. It gives up the others."""
        row = next(self.rows(kind), None)
        self.close()
        return row

    def one(self, kind: type[T] = ANY) -> T:
        """The only row. It raises if there is none, or more than one."""
        for row in self.rows(kind):
            if self._next_values() is None:
                return row
            self.close()
            raise HostError("sql_error", "expected exactly one row, but got several")
        raise HostError("sql_error", "expected exactly one row, but got none")

    def raw(self) -> Iterator[tuple[Any, ...]]:
        """The rows that are left, each as a tuple."""
        return iter(self._next_values, None)

    def close(self) -> None:
        """Gives up the rows that are left."""
        self._values = []
        if self._more is not None:
            _call("close", self._more)
            self._more = None

    def _take(self, batch: Any) -> None:
        # `NULL` is the case without a value.
        self._values = [getattr(each, "value", None) for each in batch.values]
        self._position = 0
        self._more = batch.cursor

    def _next_values(self) -> tuple[SqlValue, ...] | None:
        while self._position >= len(self._values):
            if self._more is None:
                return None
            self._take(_call("next", self._more))
        start = self._position
        self._position += len(self.column_names)
        return tuple(self._values[start : self._position])


def execute(query: str, parameters: Sequence[object] | Mapping[str, object] = ()) -> SqlCursor:
    names = []
    if isinstance(parameters, Mapping):
        names = [_text(name) for name in parameters]
        parameters = list(parameters.values())
    return SqlCursor(_call("exec", _text(query), [_lower(each) for each in parameters], names))


class Sql:
    """The actor's own SQLite database. Its writes are part of the turn.

    A statement that fails raises an `Error`, with the code `sql_constraint` if it broke a
    constraint, and otherwise `sql_error`.
    """

    def exec(self, query: str, /, *bindings: SqlBinding, **named: SqlBinding) -> SqlCursor:
        """Runs one or more statements, and gives the result of the last.

        Only that one can have parameters: `?` by position, or those such as `:id` by keyword.
        """
        if bindings and named:
            raise TypeError("give the parameters by position or by name, not both")
        return execute(query, named or bindings)

    @property
    def database_size(self) -> int:
        """The size of the database in bytes."""
        return int(_call("size"))


class Savepoint:
    """A part of a turn whose SQL can be undone. Ending one ends those that were begun within it."""

    def __init__(self) -> None:
        self._name = f"torpor_transaction_{len(savepoints)}"
        execute(f"SAVEPOINT {self._name}")
        savepoints.append(self)

    def release(self) -> None:
        del savepoints[savepoints.index(self) :]
        execute(f"RELEASE {self._name}")

    def roll_back(self) -> None:
        del savepoints[savepoints.index(self) :]
        execute(f"ROLLBACK TO {self._name}; RELEASE {self._name}")


savepoints: list[Savepoint] = []
"""Those that are open, outermost first."""


def check_committed() -> None:
    """Fails a turn that left a transaction open. To commit it or to drop it would be a guess."""
    if savepoints:
        cause = "the turn ended with changes to the database that are not committed"
        remedy = "call the connection's `commit()` or `rollback()`"
        raise Error("sql_error", f"{cause}; {remedy}", permanent=True)
