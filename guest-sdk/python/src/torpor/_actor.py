"""The base of actors."""

import dataclasses
import inspect
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, dataclass_transform

from . import _registry
from ._context import Context
from ._errors import DefinitionError
from ._fields import Migration
from ._handler import Handler, wire_name
from ._ledger import Projection, kind_of, require_defaults
from ._marks import marks_of


@dataclass_transform(kw_only_default=True, field_specifiers=(dataclasses.field,))
class Actor:
    """A subclass is a class of actors, and a dataclass whose fields are durable.

    Each public method can be called from outside. A call is one turn: its changes to the fields,
    to storage and to the alarm, and its sends, are committed together. If it raises, none are.

    Beside the base class go the options: `name`, by default the class's in kebab-case; `facts` and
    `projections`; and `served=False`, for a common base or a class of another component.

    `migrations` lists the functions that rename, convert or drop stored fields. Each changes a dict
    of them in place, and runs once for each stored actor. Only ever add to the list's end.
    """

    _torpor_class: ClassVar[_registry.Class]

    def __init_subclass__(
        cls,
        *,
        name: str | None = None,
        facts: Iterable[type] = (),
        projections: Iterable[type[Projection]] = (),
        migrations: Sequence[Migration] | None = None,
        served: bool = True,
    ) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            advice = "declare fields with defaults, as in `count: int = 0`"
            raise DefinitionError(f"{cls.__qualname__} cannot have `__init__`; {advice}")
        dataclasses.dataclass(cls, kw_only=True, eq=False)
        require_defaults(cls)
        name = wire_name(cls.__name__, name)
        inherited = getattr(cls, "_torpor_class", None)
        facts = [*(inherited.facts if inherited else ()), *facts]
        for fact in facts:
            kind_of(fact)
        by_name = {each._torpor_name: each for each in projections}
        by_name = {**(inherited.projections if inherited else {}), **by_name}
        if migrations is None:
            migrations = inherited.migrations if inherited else ()
        if not isinstance(migrations, list | tuple) or not all(map(callable, migrations)):
            raise DefinitionError(f"`migrations` of {cls.__qualname__} must be a list of functions")
        cls._torpor_class = _registry.Class(
            name, cls, _handlers(cls), facts, by_name, [*migrations]
        )
        if served:
            _registry.classes.add(name, cls._torpor_class)

    @property
    def ctx(self) -> Context:
        """The current turn: storage, the alarm, the ledger, sockets and other actors."""
        return Context()


def _handlers(cls: Any) -> dict[str, Handler]:
    members = {name: each for base in reversed(cls.__mro__) for name, each in vars(base).items()}
    fields = {field.name for field in dataclasses.fields(cls)}
    handlers = {}
    for name, member in members.items():
        if marks_of(member) or (inspect.isfunction(member) and not name.startswith("_")):
            handlers[name] = Handler(name, member)
            if name in fields:
                raise handlers[name].misuse("a field has the same name; rename one")
    if "ctx" in fields or "ctx" in handlers:
        raise DefinitionError(f"{cls.__qualname__}.ctx is the actor's context; use another name")
    return handlers
