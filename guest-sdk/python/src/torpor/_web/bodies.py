"""The two streams of a request that is being served, for asyncio."""

import asyncio
import contextlib
from collections.abc import Iterable
from typing import Any

from .. import _activity, _host, _wire

_MAX_READ_BYTES = 1 << 16


class _Readiness:
    """One wait for a stream, as a source of the event loop."""

    def __init__(self, stream: Any) -> None:
        self.pollable = stream.subscribe()
        self.future = asyncio.get_running_loop().create_future()
        self._owner = _activity.current
        self._owner.sources[self] = None

    def advance(self) -> None:
        self.close()

    def close(self) -> None:
        if self.pollable is not None:
            _wire.drop(self.pollable)
        self.pollable = None
        self._owner.sources.pop(self, None)
        if not self.future.done():
            self.future.set_result(None)


class _Body:
    """A body with its stream. Closing the stream ends each wait for it."""

    def __init__(self, body: Any, stream: Any) -> None:
        self._body = body
        self._stream = stream
        self._waits: list[_Readiness] = []

    async def _until_ready(self) -> None:
        wait = _Readiness(self._stream)
        self._waits.append(wait)
        try:
            await wait.future
        finally:
            self._waits.remove(wait)
            wait.close()

    def _close_stream(self) -> None:
        for wait in self._waits:
            wait.close()
        if self._stream is not None:
            _wire.drop(self._stream)
        self._stream = None

    def close(self) -> None:
        self._close_stream()
        if self._body is not None:
            _wire.drop(self._body)
        self._body = None


class RequestBody(_Body):
    """The host takes it from the client only as it is read."""

    def __init__(self, request: Any) -> None:
        body = request.consume()
        super().__init__(body, body.stream())
        self.is_broken = False
        """Whether it broke off, came too slowly or was too large."""

    @property
    def has_more(self) -> bool:
        return self._stream is not None

    async def read(self) -> bytes:
        """What has arrived, once there is any; nothing at the end."""
        while not (chunk := self._read_arrived()) and self.has_more:
            await self._until_ready()
        return chunk

    def _read_arrived(self) -> bytes:
        chunks = []
        room = _MAX_READ_BYTES
        try:
            while self.has_more and room and (chunk := self._stream.read(room)):
                chunks.append(chunk)
                room -= len(chunk)
        except _host.results.Err as error:
            self.is_broken = _wire.stream_failure(error.value) is not None
            self._close_stream()
        return b"".join(chunks)


class ResponseBody(_Body):
    """If it is closed before it is finished, the host cuts the connection."""

    def __init__(self, response: Any) -> None:
        body = response.body()
        super().__init__(body, body.write())

    @property
    def is_open(self) -> bool:
        """False once it is finished, or has been found to have no reader."""
        return self._stream is not None

    def check_reader(self) -> None:
        """Closes it if the client has left, for which `wasi:http` has no event."""
        if self.is_open:
            try:
                self._stream.check_write()
            except _host.results.Err as error:
                _wire.stream_failure(error.value)
                self.close()

    async def write(self, content: bytes) -> None:
        """Waits for a client that is behind. If that has left, the content is dropped."""
        unwritten = memoryview(content)
        try:
            while unwritten and self.is_open:
                if room := self._stream.check_write():
                    self._stream.write(bytes(unwritten[:room]))
                    unwritten = unwritten[room:]
                else:
                    await self._until_ready()
        except _host.results.Err as error:
            cause = _wire.stream_failure(error.value)
            self.close()
            if cause is not None:
                raise RuntimeError("the response is longer than its Content-Length") from None

    def finish(self) -> bool:
        """Gives false if it is shorter than its `Content-Length`."""
        if not self.is_open:
            return True
        self._close_stream()
        body = self._body
        self._body = None
        with contextlib.suppress(_host.results.Err):
            _wire.types.OutgoingBody.finish(body, None)
            return True
        return False


def start_response(
    response_out: Any, status: int, headers: Iterable[tuple[bytes, bytes]]
) -> ResponseBody:
    """Sends the head. If this raises, `response_out` can still be used."""
    if not isinstance(status, int) or not 200 <= status <= 999:
        raise ValueError(f"a response's status must be from 200 to 999, not {status!r}")
    response = _wire.types.OutgoingResponse(_lower_headers(headers))
    response.set_status_code(int(status))
    body = ResponseBody(response)
    _wire.types.ResponseOutparam.set(response_out, _host.results.Ok(response))
    return body


def _lower_headers(headers: Iterable[tuple[bytes, bytes]]) -> Any:
    # The bindings abort on a value of the wrong type, and `memoryview` refuses it first.
    entries = [(str(name, "latin-1"), bytes(memoryview(value))) for name, value in headers]
    fields = _wire.types.Fields()
    for name, value in entries:
        try:
            fields.append(name, value)
        except _host.results.Err as error:
            # Those of the connection are the host's to set.
            if error.value != _wire.types.HeaderError_Forbidden():
                _wire.drop(fields)
                raise ValueError(f"the header {name!r}, or its value, is not valid") from None
    return fields
