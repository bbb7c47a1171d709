"""What keeping history costs the counter: the same load with history on and off."""

import shutil
import statistics
from contextlib import ExitStack
from pathlib import Path

from harness import ROOT, systems
from harness.plan import Plan
from harness.report import Row, Target
from harness.suites.actors import CLIENTS, Counters

ROUNDS = 5


def without_history(folder: Path) -> Path:
    """A copy of the built counter example whose class keeps no history."""
    app = folder / "counter"
    shutil.copytree(ROOT / "examples/counter/build", app / "build")
    (app / "torpor.toml").write_text('[actors.counter]\nhistory = "off"\n')
    return app


def cost_percent(actors: int, seconds: int) -> float:
    """The median loss of throughput. The servers take turns, as the disk's speed drifts."""
    with ExitStack() as stack:
        folder = stack.enter_context(systems.scratch("counter"))
        kept = Counters(stack.enter_context(systems.torpor("counter")))
        off = Counters(stack.enter_context(systems.torpor(without_history(folder))))
        kept.create("old", actors)
        off.create("old", actors)
        bookmarks = [f"{kept.actor(f'old-{number}')}/bookmarks" for number in range(actors)]
        kept_replies = actors
        off_replies = actors
        costs = []
        for _ in range(ROUNDS):
            # After a bookmark each counter saves its old value again, as it does once a minute.
            kept.server.client.post_each(bookmarks)
            with_history = kept.load("old", "increment", CLIENTS, actors, seconds)
            without = off.load("old", "increment", CLIENTS, actors, seconds)
            kept_replies += with_history.replies
            off_replies += without.replies
            costs.append(100 * (1 - with_history.per_second / without.per_second))
        kept.check("old", actors, kept_replies, ROUNDS * CLIENTS)
        off.check("old", actors, off_replies, ROUNDS * CLIENTS)
        return statistics.median(costs)


def run(plan: Plan) -> list[Row]:
    target = Target("at most", 15)
    return [
        plan.alone(
            f"cost of history: {CLIENTS} clients, 1 actor",
            "%",
            target,
            lambda: cost_percent(1, plan.seconds),
        ),
        plan.alone(
            f"cost of history: {CLIENTS} clients, 1,000 actors",
            "%",
            target,
            lambda: cost_percent(1_000, plan.seconds),
        ),
    ]
