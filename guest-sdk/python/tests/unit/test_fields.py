"""Fields and steps' results are the same after their JSON, or are refused."""

import contextlib
import enum
import io
import json
import random
import unittest
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import Any, NamedTuple, TypedDict
from uuid import UUID

from torpor import Error
from torpor._faults import explain
from torpor._fields import Fields
from torpor._json import decode, encode, encode_faithfully
from torpor._time import from_unix_ms, unix_ms, whole_ms


class Level(enum.IntEnum):
    LOW = 1


class Side(enum.StrEnum):
    LEFT = "left"


class Point(NamedTuple):
    x: int
    y: int


class Filter(TypedDict):
    text: str


@dataclass
class Item:
    count: int


@dataclass
class Gift(Item):
    wrapped: bool = True


class Text(str):
    pass


class Items(list):
    pass


class Seasonal(tzinfo):
    """A zone whose offset depends on the date, as those of `zoneinfo` do."""

    def utcoffset(self, at):
        return at and timedelta(hours=2 if 4 <= at.month <= 10 else 1)

    def dst(self, at):
        return None

    def tzname(self, at):
        return "Seasonal"


def tagged(item):
    item.tag = "not a field"
    return item


def scalars(dice):
    """Each hint, with values that fit it and near misses."""
    number = dice.randint(-(1 << 70), 1 << 70)
    naive = datetime(2030, 1, 1) + timedelta(microseconds=dice.getrandbits(45))
    text = "".join(dice.choices('a7"\\é𝄞\0', k=3))
    named_zone = timezone(timedelta(hours=1), "CET")
    return [
        (int, [number, 0], [True, Level.LOW, 2.0, 2.5]),
        (float, [dice.random() * 1e300, -0.0], [3, (1 << 60) + 1, float("nan")]),
        (str, [text], [Text(text), Side.LEFT, "\ud800", UUID(int=1)]),
        (bool, [True], [1]),
        (bytes, [dice.randbytes(4)], [bytearray(b"a")]),
        (datetime, [naive.replace(tzinfo=UTC)], [naive, naive.replace(tzinfo=Seasonal())]),
        (datetime, [naive.replace(tzinfo=UTC)], [naive.replace(tzinfo=named_zone), naive.date()]),
        (date, [naive.date()], [naive]),
        (time, [naive.time()], [naive.time().replace(tzinfo=Seasonal())]),
        (timedelta, [naive - datetime(2030, 1, 1)], [timedelta.max, timedelta(10**8, 0, 1)]),
        (Decimal, [Decimal("0.10"), Decimal("NaN")], ["0.1"]),
        (UUID, [UUID(int=abs(number))], [str(UUID(int=1))]),
        (Level, [Level.LOW], [1]),
        (Point, [Point(1, number)], [(1, 2)]),
        (Filter, [{"text": text}], [{"text": text, "more": 1}]),
        (Item, [Item(number)], [Gift(1), {"count": 1}, tagged(Item(1))]),
        (Item | Gift, [Item(1)], [Gift(1)]),
        (str | date | None, [text, None], [naive.date()]),
        (Any, [{"a": [number, None]}], [(1, 2), {1}, {7: 1}, {7: 1, "7": 2}, naive, Item(1)]),
        (dict, [{text: 1}], [{7: 1}, {None: 1}, {Side.LEFT: 1}, Counter("aab"), defaultdict(int)]),
        (set[int], [{number, 1}], [frozenset([1]), [1], {Level.LOW}]),
        (set, [{text}], [{(1, 2)}]),
    ]


def sample(dice, depth, misses):
    """A hint and a value. `misses` is how likely each part is to be a near miss."""
    if depth == 0:
        hint, fitting, near = dice.choice(scalars(dice))
        return hint, dice.choice(near if dice.random() < misses else fitting)
    hint, part = sample(dice, depth - 1, misses)
    holder = make_dataclass("Holder", [("part", hint)])
    hint, fitting, near = dice.choice(
        [
            (list[hint], [[part]], [(part,), Items([part]), deque([part]), [part, part]]),
            (Sequence[hint], [[part]], [(part,)]),
            (tuple[hint, int], [(part, 1)], [[part, 1]]),
            (dict[str, hint], [{"k": part}], [{7: part}, OrderedDict(k=part)]),
            (
                dict[int, hint],
                [{7: part}],
                [{"7": part}, {True: part}, defaultdict(int, {7: part})],
            ),
            (holder, [holder(part)], [{"part": part}]),
        ]
    )
    return hint, dice.choice(near if dice.random() < misses else fitting)


def behaviour(value, seen):
    """All that code could tell of a value: types, contents, and which mutable parts are shared."""
    kind = type(value)
    if kind in (list, dict, set) or hasattr(kind, "__dataclass_fields__"):
        if id(value) in seen:
            return "shared", seen.index(id(value))
        seen.append(id(value))
    if isinstance(value, dict):
        return kind, [(repr(key), behaviour(part, seen)) for key, part in value.items()]
    if isinstance(value, list | tuple | deque):
        return kind, [behaviour(part, seen) for part in value]
    if isinstance(value, set | frozenset):
        return kind, sorted(map(repr, value))
    if hasattr(kind, "__dataclass_fields__"):
        return kind, {name: behaviour(part, seen) for name, part in vars(value).items()}
    return kind, repr(value)


def contents(value):
    """As `behaviour`, but blind to sharing, `3` or `3.0`, tuple or list, and a zone's name."""
    kind = type(value)
    if kind in (int, float):
        return value
    if kind in (list, tuple):
        return [contents(part) for part in value]
    if kind is dict:
        return {repr(key): contents(part) for key, part in value.items()}
    if hasattr(kind, "__dataclass_fields__"):
        return kind, contents(vars(value))
    if kind is datetime and isinstance(value.tzinfo, timezone):
        return kind, value.isoformat()
    return behaviour(value, [])


def holding(hint, value):
    """The fields of a new actor whose one field has this value, and its class."""
    cls = make_dataclass("Actor", [("seen", hint, field(default=None))], kw_only=True)
    fields = Fields(cls, [], None)
    fields.actor.seen = value
    return fields, cls


class RoundTrip(unittest.TestCase):
    def test_random_field_is_the_same_warm_and_woken_or_is_refused_by_name(self):
        refused = 0
        for seed in range(2000):
            dice = random.Random(seed)
            misses = 0.4 if seed % 2 else 0
            hint, value = sample(dice, dice.randrange(3), misses)
            warm, cls = holding(hint, value)
            try:
                stored = warm.changes()
            except Error as error:
                self.assertTrue(misses, f"seed {seed}: {error}")
                self.assertEqual((error.code, "seen" in error.message), ("invalid_fields", True))
                refused += 1
                continue
            woken = Fields(cls, [], stored)
            self.assertEqual(behaviour(warm.actor, []), behaviour(woken.actor, []), f"seed {seed}")
            if not misses:
                self.assertEqual(behaviour(value, []), behaviour(woken.actor.seen, []))
        self.assertTrue(300 < refused < 800, refused)

    def test_random_result_of_a_step_is_the_same_made_and_replayed_or_is_refused(self):
        refused = 0
        for seed in range(2000):
            dice = random.Random(seed)
            misses = 0.4 if seed % 2 else 0
            hint, value = sample(dice, dice.randrange(3), misses)
            with self.subTest(seed=seed):
                try:
                    text = encode_faithfully(value, hint, "the result")
                    made = decode(text, hint, "the result", permanent=True)
                except Error as error:
                    self.assertTrue(misses, error)
                    self.assertEqual((error.code, error.permanent), ("invalid_json", True))
                    refused += 1
                    continue
                replayed = decode(text, hint, "the result", permanent=True)
                self.assertEqual(behaviour(made, []), behaviour(replayed, []))
                if not misses:
                    self.assertEqual(behaviour(value, []), behaviour(replayed, []))
                # Plain JSON is there to be read as the type.
                elif contents(value) != contents(json.loads(text)):
                    self.assertEqual(contents(value), contents(replayed))
        self.assertTrue(300 < refused < 800, refused)

    def test_what_would_change_is_refused_with_its_remedy(self):
        for hint, value, advice in [
            (dict, {7: 1}, "seen: the key 7 would not come back as it is; name the keys"),
            (dict, {"7": 3, 7: 1}, "`seen` cannot be saved, since a value has no JSON form: two"),
            (dict[str, int], defaultdict(int), "seen: its type is `defaultdict`"),
            (list[datetime], [datetime(2030, 1, 1)], "seen.0: a datetime without a zone"),
        ]:
            with self.subTest(hint), self.assertRaises(Error) as caught:
                holding(hint, value)[0].changes()
            self.assertIn(advice, caught.exception.message)

    def test_new_value_is_checked_even_if_its_json_is_the_old_one(self):
        fields, _ = holding(dict, {})
        fields.changes()
        fields.actor.seen = defaultdict(int)
        self.assertRaises(Error, fields.changes)

    def test_harmless_difference_is_saved_and_the_warm_actor_gets_the_woken_value(self):
        row = [0]
        for hint, value, woken in [(float, 3, 3.0), (Sequence[int], (1,), [1])]:
            fields, _ = holding(hint, value)
            fields.changes()
            self.assertEqual(repr(fields.actor.seen), repr(woken))
        fields, _ = holding(list[list[int]], [row, row])
        fields.changes()
        fields.actor.seen[0][0] = 1
        self.assertEqual(json.loads(fields.changes()), {"seen": [[1], [0]]})

    def test_result_of_a_step_is_refused_unless_it_comes_back_or_is_plain_json(self):
        for hint, value in [
            (Any, defaultdict(int)),
            (dict, {7: 1}),
            (datetime, datetime(2030, 1, 1)),
            (Item, Gift(1)),
        ]:
            with self.subTest(hint), self.assertRaises(Error) as caught:
                encode_faithfully(value, hint, "it")
            self.assertTrue(caught.exception.permanent)
        text = encode_faithfully({"count": 1, "more": 2}, Item, "it")
        self.assertEqual(decode(text, Item, "it"), Item(1))

    def test_keys_that_would_merge_are_refused_in_any_json(self):
        self.assertRaises(Error, encode, [{"7": 3, 7: 1}])
        self.assertEqual(encode([{"7": 3}, {7: 1}]), '[{"7":3},{"7":1}]')


class Edges(unittest.TestCase):
    def test_longest_durations_and_last_times_do_not_overflow(self):
        for duration in (timedelta.max, float("inf"), 1e300):
            self.assertTrue(10**16 < whole_ms(duration) < 1 << 63)
        self.assertEqual((whole_ms(timedelta.min), whole_ms(float("-inf"))), (0, 0))
        self.assertEqual(from_unix_ms(unix_ms(datetime.max)).year, 9999)

    def test_message_of_an_uncaught_exception_begins_with_its_own_line(self):
        for source, line in [
            ("{}['price']", "KeyError: 'price'"),
            ("1 +", "SyntaxError: invalid syntax"),
        ]:
            try:
                exec(source)
            except Exception as error:
                with contextlib.redirect_stderr(io.StringIO()):
                    lines = explain(error).message.splitlines()
            self.assertEqual(lines[:2], [line, "Traceback (most recent call last):"])
