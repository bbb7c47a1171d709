"""Fits Starlette, and so FastAPI, to a guest."""

import functools
from typing import Any

from .._errors import Error
from .._web.responses import error_response


async def _answer_error(_request: object, error: Exception) -> Any:
    return error_response(error)


def adapt_exceptions(exceptions: Any) -> None:
    """Gives an `Error` its status, as an `HTTPException` has. An app's own handler comes first."""
    initialize = exceptions.ExceptionMiddleware.__init__

    @functools.wraps(initialize)
    def with_errors(self: Any, app: Any, handlers: Any = None, *rest: Any, **named: Any) -> None:
        initialize(self, app, {Error: _answer_error, **(handlers or {})}, *rest, **named)

    exceptions.ExceptionMiddleware.__init__ = with_errors


def adapt_form_parsers(parsers: Any) -> None:
    """Keeps uploads of any size in memory, since a guest can write no file."""
    parsers.MultiPartParser.spool_max_size = 0
