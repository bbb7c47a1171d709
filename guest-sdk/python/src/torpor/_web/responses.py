"""The responses that the SDK makes. Each is an ASGI app, which Starlette takes as its own."""

import json
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from http import HTTPStatus
from typing import TYPE_CHECKING, cast

from .. import _faults
from .._errors import Error, HostError
from .types import AsgiScope, Receive, Send

if TYPE_CHECKING:
    from starlette.responses import Response  # type: ignore[import-not-found, unused-ignore]

_STATUSES = {
    "invalid_request": 400,
    "invalid_arguments": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "conflict": 409,
    "gone": 410,
    "limit_exceeded": 413,
    "idempotency_mismatch": 422,
    "overloaded": 429,
    "max_parallel_runs_exceeded": 429,
    "quota_exceeded": 429,
    "halted": 503,
    "unavailable": 503,
    "timeout": 504,
}


@dataclass
class _PlainResponse:
    """For an app without Starlette. It has the same names."""

    body: bytes
    status_code: int
    raw_headers: list[tuple[bytes, bytes]]

    async def __call__(self, scope: AsgiScope, receive: Receive, send: Send) -> None:
        status = self.status_code
        await send({"type": "http.response.start", "status": status, "headers": self.raw_headers})
        await send({"type": "http.response.body", "body": self.body})


def respond(status: int, headers: Iterable[tuple[str, str]], body: str = "") -> "Response":
    """FastAPI passes on only an instance of Starlette's class, and turns all else into JSON."""
    raw_headers = [(name.lower().encode(), value.encode()) for name, value in headers]
    starlette = sys.modules.get("starlette.responses")
    if starlette is None:
        return cast("Response", _PlainResponse(body.encode(), status, raw_headers))
    response: Response = starlette.Response(body.encode(), status)
    response.raw_headers.extend(raw_headers)
    return response


def problem(status: int, code: str, detail: str | None = None) -> "Response":
    title = HTTPStatus(status).phrase
    document = {
        "type": "about:blank",
        "title": title,
        "status": status,
        "code": code,
        "detail": detail or title,
    }
    headers = [("content-type", "application/problem+json")]
    if status == 401:
        headers.append(("www-authenticate", "Bearer"))
    return respond(status, headers, json.dumps(document))


def error_response(error: BaseException) -> "Response":
    """What the client gets for an error that the handler does not catch: a problem document.

    It has the message of an `Error` that the handler made, or that is about what the client sent.
    Anything else goes only to the app's log.
    """
    if isinstance(error, BaseExceptionGroup) and error.split(Error)[1] is None:
        return error_response(error.exceptions[0])
    if not isinstance(error, Error):
        _faults.explain(error)
        return problem(500, "guest_error")
    # The SDK raises `invalid_json` when the app's own types do not fit.
    is_own = not isinstance(error, HostError) and error.code != "invalid_json"
    status = _STATUSES.get(error.code, 422 if is_own else 500)
    if is_own or status in (400, 401):
        return problem(status, error.code, error.message)
    _faults.log(error)
    return problem(status, error.code)
