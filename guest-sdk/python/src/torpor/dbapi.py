"""The actor's database as a PEP 249 connection, close to that of `sqlite3`.

A transaction is a savepoint within the turn. So `commit` keeps its changes unless the turn fails.
"""

import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

from . import _errors, _sql

apilevel = "2.0"
threadsafety = 1
paramstyle = "qmark"

Binary = memoryview
Date = datetime.date
Time = datetime.time
Timestamp = datetime.datetime
DateFromTicks = Date.fromtimestamp
TimestampFromTicks = Timestamp.fromtimestamp


def TimeFromTicks(ticks: float) -> Time:
    return Timestamp.fromtimestamp(ticks).time()


class Warning(Exception):
    """It is never raised."""


class Error(_errors.HostError):
    """It is a `torpor.Error` too, so a caller gets its code."""

    def __init__(self, message: str, code: str = "sql_error") -> None:
        super().__init__(code, message)


class InterfaceError(Error):
    """It is never raised."""


class DatabaseError(Error):
    """The base of those that are raised."""


class DataError(DatabaseError):
    """It is never raised."""


class InternalError(DatabaseError):
    """It is never raised."""


class NotSupportedError(DatabaseError):
    """`sqlite3` can do this, but a database outside the guest cannot."""


class OperationalError(DatabaseError):
    """A statement failed."""


class IntegrityError(DatabaseError):
    """A statement broke a constraint."""


class ProgrammingError(DatabaseError):
    """The connection or the cursor was misused."""


Parameters = Sequence[Any] | Mapping[str, Any]

_FIRST_WORD = re.compile(r"(?:\s|--[^\n]*|/\*.*?\*/)*+(\w+)", re.DOTALL)
_TRANSACTION_CONTROL = re.compile(
    r"\s*(BEGIN|COMMIT|END|ROLLBACK)(\s+(DEFERRED|IMMEDIATE|EXCLUSIVE))?(\s+TRANSACTION)?[\s;]*",
    re.IGNORECASE,
)
_CHANGES_ROWS = ("INSERT", "UPDATE", "DELETE", "REPLACE")

_writer: _sql.Savepoint | None = None
"""The latest transaction of any connection. While it is open, no other connection can write."""


def _adapt(value: object) -> object:
    if isinstance(value, Timestamp):
        return value.isoformat(" ")
    return value.isoformat() if isinstance(value, Date | Time) else value


def _execute(query: str, parameters: Parameters = ()) -> _sql.SqlCursor:
    if isinstance(parameters, Mapping):
        parameters = {name: _adapt(value) for name, value in parameters.items()}
    else:
        parameters = [_adapt(value) for value in parameters]
    try:
        return _sql.execute(query, parameters)
    except TypeError as error:
        raise ProgrammingError(str(error)) from None
    except _errors.Error as error:
        raise _translated(error) from None


def _translated(error: _errors.Error) -> _errors.Error:
    """An error that is not about the statement, such as a limit, stays as it is."""
    kind = {"sql_constraint": IntegrityError, "sql_error": OperationalError}.get(error.code)
    if kind is None:
        return error
    translated = kind(error.message, error.code)
    translated.permanent = error.permanent
    return translated


class Connection:
    """As in `sqlite3`, a statement that changes rows begins a transaction.

    End it before the turn ends, or the turn fails. With `isolation_level=None` none is begun.
    """

    def __init__(self, *, isolation_level: str | None = "") -> None:
        self.isolation_level = isolation_level
        self.row_factory: Callable[[Cursor, tuple[Any, ...]], Any] | None = None
        self._transaction: _sql.Savepoint | None = None
        self._is_closed = False

    @property
    def in_transaction(self) -> bool:
        return self._transaction in _sql.savepoints

    def cursor(self) -> "Cursor":
        self._require_open()
        return Cursor(self)

    def execute(self, query: str, parameters: Parameters = (), /) -> "Cursor":
        return self.cursor().execute(query, parameters)

    def executemany(self, query: str, parameters: Iterable[Parameters], /) -> "Cursor":
        return self.cursor().executemany(query, parameters)

    def executescript(self, script: str, /) -> "Cursor":
        return self.cursor().executescript(script)

    def commit(self) -> None:
        if transaction := self._transaction_to_end():
            transaction.release()

    def rollback(self) -> None:
        if transaction := self._transaction_to_end():
            transaction.roll_back()

    def close(self) -> None:
        """Rolls back what is not committed."""
        if not self._is_closed:
            self.rollback()
        self._is_closed = True

    def create_function(self, name: str, *_: object, **__: object) -> None:
        raise NotSupportedError(
            f"SQL cannot call `{name}`, since the database is outside the guest"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            self.commit()
        else:
            self.rollback()

    def _require_open(self) -> None:
        if self._is_closed:
            raise ProgrammingError("the connection is closed")

    def _transaction_to_end(self) -> _sql.Savepoint | None:
        self._require_open()
        if not self.in_transaction:
            return None
        if _sql.savepoints[-1] is not self._transaction:
            cause = "this transaction began outside the open `storage.transaction()`"
            raise ProgrammingError(f"{cause}; end it outside too")
        return self._transaction

    def _require_no_other_writer(self) -> None:
        """The other's rollback would undo this connection's changes too."""
        if _writer is not self._transaction and _writer in _sql.savepoints:
            raise OperationalError("database is locked; end the other connection's transaction")

    def _begin(self) -> None:
        global _writer
        self._require_no_other_writer()
        if not self.in_transaction:
            self._transaction = _sql.Savepoint()
            _writer = self._transaction

    def _control(self, verb: str) -> None:
        """Does the work of `BEGIN`, `COMMIT` or `ROLLBACK`, which the host would refuse."""
        if verb == "BEGIN":
            self._begin()
        elif verb == "ROLLBACK":
            self.rollback()
        else:
            self.commit()

    def _run(self, verb: str, query: str, parameters: Parameters) -> _sql.SqlCursor:
        if verb in (*_CHANGES_ROWS, "CREATE", "ALTER", "DROP"):
            self._require_no_other_writer()
        # A savepoint of the app's must lie within the transaction, whose own it would else release.
        if verb in (*_CHANGES_ROWS, "SAVEPOINT") and self.isolation_level is not None:
            self._begin()
        return _execute(query, parameters)


def _verb_of(query: str) -> str:
    """The keyword that says what a statement does."""
    found = _FIRST_WORD.match(query)
    verb = found[1].upper() if found else ""
    if verb != "WITH":
        return verb
    # The statement proper is the first such word outside quotes, comments and brackets.
    depth = 0
    tokens = r"""'[^']*'|"[^"]*"|`[^`]*`|\[[^]]*]|--[^\n]*|/\*.*?\*/|\w+|[()]"""
    for token in re.findall(tokens, query.upper(), re.DOTALL):
        depth += (token == "(") - (token == ")")
        if depth == 0 and token in (*_CHANGES_ROWS, "SELECT", "VALUES"):
            return str(token)
    return verb


class Cursor:
    """Runs statements, and has the rows of the last."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.row_factory = connection.row_factory
        self.arraysize = 1
        self.description: tuple[tuple[Any, ...], ...] | None = None
        self.rowcount = -1
        self.lastrowid: int | None = None
        self._result: _sql.SqlCursor | None = None
        self._is_closed = False

    def execute(self, query: str, parameters: Parameters = (), /) -> Self:
        self._reset()
        if control := _TRANSACTION_CONTROL.fullmatch(query):
            self.connection._control(control[1].upper())
            return self
        verb = _verb_of(query)
        self._result = self.connection._run(verb, query, parameters)
        columns = tuple((name, *[None] * 6) for name in self._result.column_names)
        self.description = columns or None
        if verb in _CHANGES_ROWS:
            self.rowcount = self._result.rows_written
        if verb in ("INSERT", "REPLACE"):
            self.lastrowid = self._result.last_row_id
        return self

    def executemany(self, query: str, parameters: Iterable[Parameters], /) -> Self:
        self._reset()
        verb = _verb_of(query)
        if verb not in _CHANGES_ROWS:
            raise ProgrammingError("`executemany` takes only a statement that changes rows")
        self.rowcount = 0
        for each in parameters:
            self.rowcount += self.connection._run(verb, query, each).rows_written
        return self

    def executescript(self, script: str, /) -> Self:
        """Commits, and then runs several statements. They cannot be `BEGIN` or `COMMIT`."""
        self._reset()
        self.connection.commit()
        self.connection._require_no_other_writer()
        _execute(script).close()
        return self

    def fetchone(self) -> Any:
        return next(self, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(itertools.islice(self, self.arraysize if size is None else size))

    def fetchall(self) -> list[Any]:
        return list(self)

    def close(self) -> None:
        self._drop_result()
        self._is_closed = True

    def setinputsizes(self, sizes: object, /) -> None:
        """Does nothing, as PEP 249 allows."""

    def setoutputsize(self, size: object, column: object = None, /) -> None:
        """Does nothing, as PEP 249 allows."""

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        self._require_open()
        if self._result is None:
            raise StopIteration
        try:
            values = next(self._result.raw())
        except _errors.Error as error:
            raise _translated(error) from None
        return self.row_factory(self, values) if self.row_factory else values

    def _require_open(self) -> None:
        self.connection._require_open()
        if self._is_closed:
            raise ProgrammingError("the cursor is closed")

    def _drop_result(self) -> None:
        if self._result:
            self._result.close()
        self._result = None

    def _reset(self) -> None:
        self._require_open()
        self._drop_result()
        self.description = None
        self.rowcount = -1


class Row:
    """A `row_factory` whose rows are indexed by position, or by a column's name in any case."""

    def __init__(self, cursor: Cursor, values: tuple[Any, ...]) -> None:
        self._description = cursor.description or ()
        self._values = values

    def keys(self) -> list[str]:
        return [column[0] for column in self._description]

    def __getitem__(self, key: int | slice | str) -> Any:
        if not isinstance(key, str):
            return self._values[key]
        for name, value in zip(self.keys(), self._values, strict=True):
            if name.lower() == key.lower():
                return value
        raise IndexError(f"there is no column `{key}`")

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Row) and self.keys() == other.keys()
        return is_alike and self._values == tuple(other)  # type: ignore[arg-type]

    def __hash__(self) -> int:
        return hash(self._values)


def connect(*, isolation_level: str | None = "") -> Connection:
    """A connection to the database of the actor whose turn it is."""
    return Connection(isolation_level=isolation_level)
