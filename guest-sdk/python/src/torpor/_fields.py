"""An actor's fields: loaded once for each instance, and saved by each turn that changes them."""

import json
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from . import _faults, _host, _json, _round_trip, _sql, _storage, _unknown
from ._errors import Error
from ._handler import Handler
from ._shapes import Misfit, shape_of

Migration: TypeAlias = Callable[[dict[str, Any]], object]
"""Changes the stored fields in place. They are as `json.loads` gives them."""

_MIGRATION_COUNT = "$migrations"


class Fields:
    """An actor, and what is stored of it. `stored` is `None` for a new one."""

    def __init__(self, cls: type, migrations: Sequence[Migration], stored: bytes | None) -> None:
        self._cls = cls
        self._migration_count = len(migrations)
        self._saved: str | None = None
        """What the class writes for the stored fields; `None` if it has more than is stored."""
        self._checked: list[Any] = []
        """The values of the fields, when they were last known to read back."""
        self._with_unknown: _unknown.Stored | None = None
        if stored is None:
            self.actor = cls()
            # A class without fields has nothing to store.
            self._saved = None if migrations else "{}"
        else:
            self._load(stored, migrations)

    def _load(self, stored: bytes, migrations: Sequence[Migration]) -> None:
        try:
            members = json.loads(stored) or {}
            done = members.pop(_MIGRATION_COUNT, 0) if isinstance(members, dict) else 0
            members = _migrate(members, done, migrations)
            self.actor, self._with_unknown = shape_of(self._cls).read_stored(members)
        except (Misfit, ValueError) as fault:
            remedy = "roll back, or add a migration that converts them"
            message = f"the stored fields do not fit the actor's class ({fault}); {remedy}"
            raise Error("invalid_fields", message) from None
        # Otherwise the first turn saves them, so that a default such as a random id stays.
        if done == len(migrations):
            as_stored = self._with_unknown is None and done == 0
            known = self._with_unknown.known if self._with_unknown else members
            self._saved = stored.decode() if as_stored else _json.encode(known)
        self._checked = self._values()

    def _values(self) -> list[Any]:
        return [getattr(self.actor, name) for name in _round_trip.field_names(self._cls)]

    def changes(self) -> bytes | None:
        """What to store, unless nothing has changed. From now on that counts as stored."""
        text = self._encode()
        # An empty `defaultdict` has the JSON of an empty `dict`, so a new value is checked anyway.
        if text == self._saved and all(map(operator.is_, self._values(), self._checked)):
            return None
        members = json.loads(text)
        self._check_read_back(members)
        if text == self._saved:
            return None
        self._saved = text
        if self._with_unknown:
            members = self._keep_unknown(self._with_unknown, members)
        elif not self._migration_count:
            return text.encode()
        count = {_MIGRATION_COUNT: self._migration_count} if self._migration_count else {}
        return _json.encode({**count, **members}).encode()

    def _encode(self) -> str:
        names = _round_trip.field_names(self._cls)
        for name in vars(self.actor).keys() - names:
            if not name.startswith("_"):
                remedy = (
                    f"declare it in the class, as `{name}: TYPE = DEFAULT`, or name it `_{name}`"
                )
                raise _refused(f"`self.{name}` is no field, so it would be lost; {remedy}")
        try:
            return _json.encode(self.actor)
        except Error:
            for name in names:
                try:
                    _json.encode(getattr(self.actor, name))
                except Error as error:
                    raise _refused(f"`{name}` cannot be saved, since {error.message}") from None
            raise

    def _check_read_back(self, members: Any) -> None:
        try:
            woken = shape_of(self._cls).read(members)
        except Misfit as misfit:
            raise _refused(
                f"a field does not fit its type ({misfit}); fix one of the two"
            ) from None
        try:
            is_identical = _round_trip.check(self.actor, woken, self._cls)
        except Misfit as misfit:
            raise _refused(f"a field would not be the same after a wake: {misfit}") from None
        if not is_identical:
            # It is read afresh, since `woken` shares its untyped parts with `members`.
            self.actor = shape_of(self._cls).read(json.loads(json.dumps(members)))
        self._checked = self._values()

    def _keep_unknown(self, stored: _unknown.Stored, members: Any) -> Any:
        try:
            merged = _unknown.keep(stored, members)
        except _unknown.WouldLose as names:
            cause = f"this change could lose stored members that the code does not know: {names}"
            remedy = "deploy a version that knows them, or drop them in a migration"
            raise _refused(f"the fields cannot be saved, since {cause}; {remedy}") from None
        self._with_unknown = merged if merged.whole != merged.known else None
        return merged.whole


_loaded: Fields | None = None
"""`None` during a turn, and after one that failed."""


def turn(
    cls: type,
    migrations: Sequence[Migration],
    handler: Handler,
    given: tuple[Any, ...],
    arguments: dict[str, Any],
) -> str:
    """Calls a method of the actor, saves what it changed, and returns its result as JSON."""
    global _loaded
    _storage.forget_reads()
    fields = _loaded or Fields(cls, migrations, _host.storage.load_fields())
    _loaded = None
    result = handler.invoke((fields.actor, *given), arguments)
    _sql.check_committed()
    if changes := fields.changes():
        _host.storage.save_fields(changes)
    _loaded = fields
    return result


def _migrate(members: Any, done: int, migrations: Sequence[Migration]) -> Any:
    """Puts the fields through the migrations that come after the first `done`."""
    if done > len(migrations):
        cause = f"the stored fields have been through migration {done}, which this version lacks"
        raise Error(
            "invalid_fields", f"{cause}; deploy one that has it, and to undo it add another"
        )
    for number, migration in enumerate(migrations[done:], done + 1):
        try:
            migration(members)
            members = json.loads(_json.encode(members))
        except Exception as error:
            message = f"migration {number} of the fields failed; fix it, or roll back"
            raise Error("invalid_fields", f"{message}\n{_faults.trace(error)}") from None
    return members


def _refused(message: str) -> Error:
    return Error("invalid_fields", message, permanent=True)
