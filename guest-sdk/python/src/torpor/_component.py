"""The module that componentize-py wraps. It has a class for each export.

All that happens here on import is part of the snapshot with which each instance begins.
The packages and the app are imported afterwards, by `_building`.
"""

import sys
from collections.abc import Callable
from typing import Any

from . import _building, _chance, _dispatch, _faults, _hooks, _host, _logging

# The standard library imports these on first use, which each instance would otherwise pay for.
_IMPORTED_LATE = """
    _strptime ast copy difflib encodings.ascii encodings.cp1252 encodings.idna encodings.latin_1
    encodings.raw_unicode_escape encodings.unicode_escape encodings.utf_16 encodings.utf_16_be
    encodings.utf_16_le encodings.utf_32 encodings.utf_8_sig hashlib heapq unicodedata warnings
"""


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()


def _export(function: Callable[..., Any], *, to_client: bool = False) -> Callable[..., Any]:
    def call(_self: object, *arguments: Any) -> Any:
        if not _host.is_serving:
            _host.is_serving = True
            _chance.begin_instance()
        try:
            return function(*arguments)
        except BaseException as error:
            failure = _host.to_failure(_faults.explain(error, to_client=to_client))
        finally:
            _flush()
        raise _host.results.Err(failure)

    return call


_hooks.install()
# A run can end in a wait, without a return.
sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
_logging.install()
for _module in _IMPORTED_LATE.split():
    __import__(_module)
_chance.watch_generators()


class App:
    describe = _export(lambda: _building.description)


class Actor:
    call = _export(_dispatch.call)
    on_alarm = _export(_dispatch.on_alarm)


class Runner:
    run = _export(_dispatch.run)


class Tool:
    call = _export(_dispatch.call_tool)


class Projection:
    identify = _export(_dispatch.identify)
    reduce = _export(_dispatch.reduce)


class Trigger:
    acquire = _export(_dispatch.acquire)
    commit = _export(_dispatch.commit)
    commit_cancelled = _export(_dispatch.commit_cancelled)


class StreamHandler:
    serve = _export(_dispatch.serve, to_client=True)
    commit = _export(_dispatch.commit_stream, to_client=True)


class SocketHandler:
    on_open = _export(_dispatch.on_open, to_client=True)
    on_message = _export(_dispatch.on_message, to_client=True)
    on_close = _export(_dispatch.on_close)


class IncomingHandler:
    handle = _export(_dispatch.handle_request)
