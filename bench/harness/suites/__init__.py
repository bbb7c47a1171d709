"""The suites by name. Each is a module whose `run` turns a plan into rows."""

from collections.abc import Callable

from harness.plan import Plan
from harness.report import Row
from harness.suites import (
    actors,
    agents,
    cluster,
    edits,
    feeds,
    governance,
    handler,
    history,
    languages,
    python,
    restore,
    runs,
    scale,
    soak,
    sql,
    typescript,
    values,
)

SUITES: dict[str, Callable[[Plan], list[Row]]] = {
    "actors": actors.run,
    "runs": runs.run,
    "history": history.run,
    "values": values.run,
    "sql": sql.run,
    "restore": restore.run,
    "agents": agents.run,
    "feeds": feeds.run,
    "governance": governance.run,
    "cluster": cluster.run,
    "languages": languages.run,
    "typescript": typescript.run,
    "handler": handler.run,
    "edits": edits.run,
    "python": python.run,
    "scale": scale.run,
    "soak": soak.run,
}
# These run only when they are named.
SLOW_SUITES = ("scale", "soak")
DEFAULT_SUITES = [name for name in SUITES if name not in SLOW_SUITES]
