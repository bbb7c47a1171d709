"""The suites by name. Each is a module whose `run` turns a plan into rows."""

from collections.abc import Callable

from harness.plan import Plan
from harness.report import Row
from harness.suites import actors, agents, history, runs

SUITES: dict[str, Callable[[Plan], list[Row]]] = {
    "actors": actors.run,
    "runs": runs.run,
    "history": history.run,
    "agents": agents.run,
}
