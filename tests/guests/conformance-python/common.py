"""What several classes use."""

import random
import time
import uuid
from dataclasses import dataclass


@dataclass
class Draw:
    """What the language's usual sources of chance and time give."""

    random: str
    uuid: str
    now_ms: int


def draw() -> Draw:
    return Draw(str(random.random()), str(uuid.uuid4()), time.time_ns() // 1_000_000)


def explode() -> None:
    """Fails in the way of a bug."""
    raise RuntimeError("the fuse was lit")
