"""What the app has defined, by the names that the host knows."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ._errors import DefinitionError, Error
from ._handler import EVENTS, Handler
from ._shapes import Schema, shape_of


@dataclass
class Class:
    """A class of actors."""

    name: str
    type: Any
    handlers: dict[str, Handler]
    """By their names in Python."""
    facts: list[Any]
    projections: dict[str, Any]
    migrations: list[Any]
    methods: dict[str, Handler] = field(default_factory=dict)
    roles: dict[str, dict[str, Handler]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = set()
        for handler in self.handlers.values():
            if handler.name in names:
                raise handler.misuse("another function has the same name in kebab-case; rename one")
            names.add(handler.name)
            if set(handler.marks) <= {"tool"} and (handler.takes_self or not handler.marks):
                self.methods[handler.name] = handler
            for role in handler.marks:
                if role in EVENTS and role in self.roles:
                    raise handler.misuse(f"another method is marked @{role}; keep one")
                self.roles.setdefault(role, {})[handler.name] = handler

    def marked(self, role: str) -> dict[str, Handler]:
        return self.roles.get(role, {})

    def _inboxes(self) -> list[Handler]:
        return [run for run in self.marked("run").values() if run.marks["run"]["inbox"]]

    def _called_as_tools(self, role: str) -> Iterator[tuple[str, Schema]]:
        for name, handler in self.marked(role).items():
            signature = handler.describe()
            del signature["output"]
            yield name, {**signature, **handler.marks[role]}

    def describe(self) -> Schema:
        """Raises `DefinitionError` unless all of the class can be served."""
        for handler in self.handlers.values():
            handler.check()
        for extra in self._inboxes()[1:]:
            raise extra.misuse("an actor has one inbox, so only one run can drain it")
        for stored in (self.type, *self.projections.values()):
            schema_of(stored)
        return {
            "alarm": "alarm" in self.roles,
            "methods": {name: method.describe() for name, method in self.methods.items()},
            "runs": {name: run.describe() for name, run in self.marked("run").items()},
            "inbox": next((run.name for run in self._inboxes()), None),
            "facts": {fact._torpor_kind: schema_of(fact, of_output=True) for fact in self.facts},
            "projections": {name: each._torpor_terms for name, each in self.projections.items()},
            "tools": dict(self._called_as_tools("tool")),
            "steps": dict(self._called_as_tools("step")),
            "socket": [each for each in ("open", "message", "close") if f"on_{each}" in self.roles],
        }


def schema_of(cls: type, *, of_output: bool = False) -> Schema:
    try:
        return shape_of(cls).schema(of_output=of_output)
    except DefinitionError as error:
        raise DefinitionError(f"a field of {cls.__qualname__}: {error}") from None


class Section(dict[str, Any]):
    """Classes, triggers or streams."""

    def add(self, name: str, item: object) -> None:
        if name in self:
            remedy = 'rename one, or give it `name="..."` beside its base class'
            raise DefinitionError(f"two classes have the name `{name}`; {remedy}")
        self[name] = item

    def __missing__(self, name: str) -> Any:
        raise missing(name)


def missing(name: str) -> Error:
    return Error("not_found", f"the component has no `{name}`")


classes = Section()
triggers = Section()
streams = Section()
