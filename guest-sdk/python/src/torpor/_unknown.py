"""Stored members that the code's types do not know, as another version of the app wrote them.

They are found when a value is read, and put back when it is written. The Rust and TypeScript SDKs
follow the same rules, which the manual gives under "Fields".
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_MAX_NAMED = 10


class WouldLose(Exception):
    """A change after which it is not clear where some unknown members belong. It names them."""


class Stored(NamedTuple):
    """Parsed JSON that may have unknown members."""

    whole: Any
    known: Any
    """The same without those members."""

    def part(self, step: str | int) -> "Stored":
        return Stored(self.whole[step], self.known[step])

    def unknown_paths(self) -> str:
        return _name(_holders(self, ""))


class _Holder(NamedTuple):
    """A stored object that has unknown members."""

    path: str
    known: dict[str, Any]
    unknown: list[str]

    def may_be(self, names: frozenset[str]) -> bool:
        """Whether an object with these members could be this one, without its unknown members."""
        known = frozenset(self.known)
        is_nested = known <= names or names <= known
        is_alike = known == names or (is_nested and not known.isdisjoint(names))
        return is_alike and not names.issuperset(self.unknown)


def keep(stored: Stored, changed: Any) -> Stored:
    """Adds the unknown members of `stored` to `changed`, or raises `WouldLose`.

    An object keeps its unknown members as long as it stays under its key. An item of an array keeps
    them if it is unchanged, or is the only item that changed. They go with an object that is
    removed, unless it may only have moved.
    """
    changes = _Changes()
    whole = changes.follow(stored, changed, "")
    moved = [each for each in changes.edited if _content(each.known) in changes.added]
    rewritten = [each for each in changes.removed if any(map(each.may_be, changes.written))]
    if doubtful := [*moved, *rewritten, *changes.confused]:
        raise WouldLose(_name(doubtful))
    return Stored(whole, changed)


def _name(holders: Iterable[_Holder]) -> str:
    paths = [f"`{holder.path}{name}`" for holder in holders for name in holder.unknown]
    return ", ".join(paths[:_MAX_NAMED])


def _content(value: Any) -> Hashable:
    """Equal for equal JSON, whatever the order of its members."""
    if isinstance(value, dict):
        return frozenset((name, _content(member)) for name, member in value.items())
    if isinstance(value, list):
        return tuple(map(_content, value))
    scalar: Hashable = value
    return scalar


def _own_holder(stored: Stored, path: str) -> list[_Holder]:
    unknown = [name for name in stored.whole if name not in stored.known]
    return [_Holder(path, stored.known, unknown)] if unknown else []


def _holders(stored: Stored, path: str) -> Iterator[_Holder]:
    if isinstance(stored.known, dict):
        yield from _own_holder(stored, path)
        for name in stored.known:
            yield from _holders(stored.part(name), f"{path}{name}.")
    elif isinstance(stored.known, list):
        for index in range(len(stored.known)):
            yield from _holders(stored.part(index), f"{path}{index}.")


@dataclass
class _Changes:
    """What has happened between the stored value and the changed one."""

    removed: list[_Holder] = field(default_factory=list)
    """Holders that are not in their place any more."""
    edited: list[_Holder] = field(default_factory=list)
    """Holders that are in their place, with other content."""
    confused: list[_Holder] = field(default_factory=list)
    """Holders that cannot be told from an equal item, of which only some are left."""
    added: set[Hashable] = field(default_factory=set)
    """The content of each object in a new place."""
    written: set[frozenset[str]] = field(default_factory=set)
    """The members' names of each object that was added or edited."""

    def follow(self, old: Stored, new: Any, path: str) -> Any:
        """Returns `new`, which is in the place of `old`, with the unknown members."""
        if old.whole == old.known == new:
            return new
        if isinstance(old.known, dict) and isinstance(new, dict):
            return self._follow_members(old, new, path)
        if isinstance(old.known, list) and isinstance(new, list):
            return self._follow_items(old, new, path)
        self.removed += _holders(old, path)
        self._note_added(new)
        return new

    def _follow_members(self, old: Stored, new: dict[str, Any], path: str) -> dict[str, Any]:
        if old.known != new:
            self.written.add(frozenset(new))
            self.edited += _own_holder(old, path)
        merged = dict(new)
        for name, member in old.whole.items():
            if name not in old.known:
                merged.setdefault(name, member)
            elif name in new:
                merged[name] = self.follow(old.part(name), new[name], f"{path}{name}.")
            else:
                self.removed += _holders(old.part(name), f"{path}{name}.")
        for name in new.keys() - old.whole.keys():
            self._note_added(new[name])
        return merged

    def _follow_items(self, old: Stored, new: list[Any], path: str) -> list[Any]:
        pairs = zip(old.known, new, strict=False)
        if len(old.known) == len(new) and sum(before != after for before, after in pairs) <= 1:
            return [self.follow(old.part(at), item, f"{path}{at}.") for at, item in enumerate(new)]
        unmatched = _indexes_by_content(new)
        merged = list(new)
        for content, indexes in _indexes_by_content(old.known).items():
            places = unmatched[content]
            is_confused = 0 < len(places) < len(indexes) and any(
                old.whole[index] != old.whole[indexes[0]] for index in indexes
            )
            for index in indexes:
                if is_confused:
                    self.confused += _holders(old.part(index), f"{path}{index}.")
                elif places:
                    place = places.popleft()
                    merged[place] = self.follow(old.part(index), new[place], f"{path}{index}.")
                else:
                    self.removed += _holders(old.part(index), f"{path}{index}.")
        for places in unmatched.values():
            for place in places:
                self._note_added(new[place])
        return merged

    def _note_added(self, value: Any) -> None:
        if isinstance(value, dict):
            self.added.add(_content(value))
            self.written.add(frozenset(value))
            value = list(value.values())
        if isinstance(value, list):
            for part in value:
                self._note_added(part)


def _indexes_by_content(items: list[Any]) -> defaultdict[Hashable, deque[int]]:
    indexes: defaultdict[Hashable, deque[int]] = defaultdict(deque)
    for index, item in enumerate(items):
        indexes[_content(item)].append(index)
    return indexes
