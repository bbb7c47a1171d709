"""One request, as the scope and the messages of ASGI's HTTP protocol."""

import asyncio
import contextlib
from typing import Any
from urllib.parse import unquote

from .. import _wire
from .bodies import RequestBody, ResponseBody, start_response
from .context import web
from .types import AsgiMessage, AsgiScope

_SECONDS_BETWEEN_CHECKS = 1
"""How often a `receive` that waits for the end looks whether the client has left."""


class DisconnectedError(BrokenPipeError):
    """What `send` raises once the client has left."""


def _method_of(request: Any) -> str:
    method = request.method()
    if isinstance(method, _wire.types.Method_Other):
        return str(method.value)
    return type(method).__name__.removeprefix("Method_").upper()


def _server_of(authority: str, scheme: str) -> tuple[str, int]:
    host, colon, port = authority.rpartition(":")
    if colon and port.isdecimal() and len(port) <= 5:
        return host.strip("[]"), int(port)
    return authority.strip("[]"), 443 if scheme == "https" else 80


def _scope_of(request: Any) -> AsgiScope:
    path, _, query = request.path_with_query().partition("?")
    scheme = "https" if isinstance(request.scheme(), _wire.types.Scheme_Https) else "http"
    authority = request.authority()
    with request.headers() as fields:
        headers = [(name.encode(), value) for name, value in fields.entries()]
    return {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "method": _method_of(request),
        "scheme": scheme,
        "path": unquote(path),
        "raw_path": path.encode(),
        "query_string": query.encode(),
        "root_path": "",
        # `wasi:http` leaves out `Host`.
        "headers": [(b"host", authority.encode()), *headers],
        "client": (web.client_address, 0),
        "server": _server_of(authority, scheme),
    }


class Connection:
    """It holds all of the request's resources until `close`."""

    def __init__(self, request: Any, response_out: Any) -> None:
        self.scope = _scope_of(request)
        self.is_complete = False
        """Whether the app has sent the last of its response."""
        self._request = request
        self._response_out = response_out
        self._input = RequestBody(request)
        self._output: ResponseBody | None = None
        self._wants_body = self.scope["method"] != "HEAD"
        self._has_given_body = False
        self._sending = asyncio.Lock()
        self._ended = asyncio.Event()

    @property
    def has_started(self) -> bool:
        return self._output is not None

    @property
    def has_lost_client(self) -> bool:
        return self._input.is_broken or self._has_lost_reader()

    def _has_lost_reader(self) -> bool:
        return self._output is not None and not self._output.is_open and not self.is_complete

    async def receive(self) -> AsgiMessage:
        if not (self._has_given_body or self._ended.is_set()):
            chunk = await self._input.read()
            if not (self._input.is_broken or self._has_given_body or self._ended.is_set()):
                self._has_given_body = not self._input.has_more
                return {"type": "http.request", "body": chunk, "more_body": self._input.has_more}
        while not self._is_over():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_SECONDS_BETWEEN_CHECKS):
                    await self._ended.wait()
        return {"type": "http.disconnect"}

    def _is_over(self) -> bool:
        if self._output:
            self._output.check_reader()
        return self._ended.is_set() or self.has_lost_client

    async def send(self, message: AsgiMessage) -> None:
        kind = message["type"]
        if self.is_complete:
            raise RuntimeError(f"the ASGI message {kind!r} came after the response's end")
        expected = "http.response.body" if self._output else "http.response.start"
        if kind != expected:
            raise RuntimeError(f"the next ASGI message must be {expected!r}, not {kind!r}")
        if self._output is None:
            status = message["status"]
            self._output = start_response(self._response_out, status, message.get("headers", ()))
            self._wants_body &= status not in (204, 304)
            return
        async with self._sending:
            content = message.get("body", b"")
            await self._send_body(self._output, content, has_more=message.get("more_body", False))

    async def _send_body(self, output: ResponseBody, content: bytes, *, has_more: bool) -> None:
        # Only a stream is stopped, and not at the chunk that finds the client gone. So a whole
        # response is still followed by its background tasks, also through middleware.
        if has_more and not output.is_open:
            raise DisconnectedError("the client has left")
        if self._wants_body:
            await output.write(content)
        elif has_more:
            output.check_reader()
            await asyncio.sleep(0)
        if not has_more:
            self.is_complete = True
            self._end()
            if not output.finish() and self._wants_body:
                raise RuntimeError("the response is shorter than its Content-Length")
        elif not output.is_open:
            self._end()

    def _end(self) -> None:
        self._ended.set()
        self._input.close()

    def close(self) -> None:
        self._end()
        if self._output:
            self._output.close()
        else:
            _wire.drop(self._response_out)
        _wire.drop(self._request)
