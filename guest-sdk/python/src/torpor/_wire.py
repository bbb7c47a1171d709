"""One HTTP request and its response, over `wasi:http`."""

from contextlib import ExitStack
from typing import Any
from urllib.parse import SplitResult

from . import _host
from ._errors import Error, HostError

_types = _host.bindings("wit_world.imports.wasi_http_types")
_outgoing = _host.bindings("wit_world.imports.outgoing_handler")
_clock = _host.bindings("wit_world.imports.monotonic_clock")
_poll = _host.bindings("wit_world.imports.poll")
_streams = _host.bindings("wit_world.imports.streams")

_CHUNK_BYTES = 1 << 20


def refused(what: str) -> Error:
    return HostError("invalid_request", f"{what} is not allowed in an HTTP request", permanent=True)


def _failed(cause: object) -> Error:
    """The host's own account of a failure, which has the remedy; else what `wasi:http` said."""
    failure = _host.context.take_http_failure()
    return _host.from_failure(failure) if failure else HostError("http_failed", repr(cause))


def _wait(source: Any, timeout_ms: int | None) -> None:
    with ExitStack() as held:
        pollables = [held.enter_context(source.subscribe())]
        if timeout_ms is not None:
            timer = _clock.subscribe_duration(min(timeout_ms * 1_000_000, (1 << 64) - 1))
            pollables.append(held.enter_context(timer))
        if 0 not in _poll.poll(pollables):
            message = f"the server was silent for the request's time-out of {timeout_ms} ms"
            raise HostError("timeout", message)


def _set(setter: Any, what: str, *values: object) -> None:
    try:
        setter(*values)
    except _host.results.Err:
        raise refused(what) from None


def _request(method: str, url: SplitResult, headers: dict[str, str]) -> Any:
    fields = _types.Fields()
    for name, value in headers.items():
        _set(fields.append, f"the header {name!r}, or its value,", name, value.encode())
    request = _types.OutgoingRequest(fields)
    request.set_scheme(_types.Scheme_Http() if url.scheme == "http" else _types.Scheme_Https())
    _set(request.set_method, f"the method {method!r}", _types.Method_Other(method))
    _set(request.set_authority, f"the host {url.netloc!r}", url.netloc)
    path = (url.path or "/") + (f"?{url.query}" if url.query else "")
    _set(request.set_path_with_query, "that path", path)
    return request


def _write(outgoing: Any, body: bytes, timeout_ms: int | None) -> None:
    """If the stream closes early, the response says why."""
    sent = 0
    with ExitStack() as unfinished:
        unfinished.enter_context(outgoing)
        with outgoing.write() as stream:
            while sent < len(body):
                _wait(stream, timeout_ms)
                try:
                    chunk = body[sent : sent + stream.check_write()]
                    stream.write(chunk)
                except _host.results.Err:
                    return
                sent += len(chunk)
        unfinished.pop_all()
    _types.OutgoingBody.finish(outgoing, None)


def _read(response: Any, timeout_ms: int | None) -> bytes:
    chunks: list[bytes] = []
    with response.consume() as incoming, incoming.stream() as stream:
        while True:
            try:
                chunk = stream.read(_CHUNK_BYTES)
            except _host.results.Err as end:
                if isinstance(end.value, _streams.StreamError_Closed):
                    return b"".join(chunks)
                with end.value.value as cause:
                    raise _failed(cause.to_debug_string()) from None
            if chunk:
                chunks.append(chunk)
            else:
                _wait(stream, timeout_ms)


def exchange(
    method: str, url: SplitResult, headers: dict[str, str], body: bytes, timeout_ms: int | None
) -> tuple[int, list[tuple[str, bytes]], bytes]:
    """Gives the status, the headers and the body."""
    has_body = bool(body) or method in ("POST", "PUT", "PATCH")
    headers = {name: value for name, value in headers.items() if name != "content-length"}
    if has_body:
        headers["content-length"] = str(len(body))
    _host.require_host()
    request = _request(method, url, headers)
    try:
        outgoing = request.body() if has_body else None
        with _outgoing.handle(request, None) as pending:
            if outgoing:
                _write(outgoing, body, timeout_ms)
            _wait(pending, timeout_ms)
            outcome = pending.get().value
            if isinstance(outcome, _host.results.Err):
                raise _failed(outcome.value)
            with outcome.value as response:
                with response.headers() as fields:
                    entries = fields.entries()
                return response.status(), entries, _read(response, timeout_ms)
    except _host.results.Err as error:
        raise _failed(error.value) from None
