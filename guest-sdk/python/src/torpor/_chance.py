"""Keeps generators in guest memory from showing the build, or whether a step's body ran.

A component is a snapshot, so each instance begins with the same generators. And a replay skips
the bodies of steps, so their draws must leave no trace. Reseeding from the host answers both.
"""

import contextlib
import itertools
import os
import random
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any

_SEED = random.Random.seed
_UUID_STATE = ("_node", "_last_timestamp", "_last_timestamp_v6", "_last_timestamp_v7")

_unseeded: weakref.WeakKeyDictionary[random.Random, int] = weakref.WeakKeyDictionary()
"""Generators that were given no seed, each with a number that is the same in every replay."""
_numbers = itertools.count()
_in_step = False
_read_run: Callable[[], str] | None = None
"""In a run, what says which run it is. Its answer changes only at the point of a fork."""
_run = ""


def _noting_seed(self: random.Random, a: Any = None, version: int = 2) -> None:
    _SEED(self, a, version)
    if _in_step:
        return
    if a is None:
        _unseeded[self] = next(_numbers)
    else:
        _unseeded.pop(self, None)


def watch_generators() -> None:
    """Has `reseed` cover each `random.Random()` that is made from now on."""
    random.Random.seed = _noting_seed  # type: ignore[method-assign]


def reseed() -> None:
    """Takes the same number of bytes from the host, however many generators there are."""
    seed = int.from_bytes(os.urandom(32))
    random.seed(seed)
    for generator, number in list(_unseeded.items()):
        _SEED(generator, seed + (number + 1 << 256))
    vars(uuid).update(dict.fromkeys(_UUID_STATE))


def watch_for_forks(read_run: Callable[[], str]) -> None:
    global _read_run, _run
    _read_run = read_run
    _run = read_run()


def after_effect() -> None:
    """Reseeds if the effect was the last that a fork shares with the run that it was made from."""
    global _run
    if _read_run is not None and not _in_step and (run := _read_run()) != _run:
        _run = run
        reseed()


@contextlib.contextmanager
def within_step() -> Iterator[None]:
    global _in_step
    reseed()
    _in_step = True
    try:
        yield
    finally:
        _in_step = False
