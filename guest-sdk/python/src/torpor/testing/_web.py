"""Requests to the app's own routes."""

import contextlib
import json as json_module
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPMessage
from typing import Any, TypeAlias
from urllib.parse import urlsplit

from .. import _json
from .._json import ANY, T
from ._http import NO_BODY, ServerError

_TIMEOUT_SECONDS = 60

Chunk: TypeAlias = dict[str, Any]
"""An event of the AI SDK's UI message stream."""


@dataclass(frozen=True)
class WebResponse:
    """What a route answered."""

    status: int
    headers: HTTPMessage = field(repr=False)
    """Their names have no case."""
    body: bytes

    @property
    def text(self) -> str:
        """The body as UTF-8."""
        return self.body.decode(errors="replace")

    def json(self, kind: type[T] = ANY) -> T:
        """The body as JSON."""
        value: T = _json.decode(self.body, kind, f"the response {self.status} {self.text[:200]!r}")
        return value


@dataclass(frozen=True)
class Confirmation:
    """A call of a tool that waits for the user's word."""

    name: str
    arguments: Any


def _chunks_of(response: WebResponse) -> list[Chunk]:
    if response.status >= 300:
        is_json = "json" in response.headers.get("content-type", "")
        problem = response.json() if is_json else {}
        # The chat's own refusals have their code in `error`.
        code = problem.get("error", problem).get("code", "failed")
        raise ServerError(code, response.text, response.status)
    lines = [line for line in response.text.split("\n") if line.startswith("data: {")]
    return [json_module.loads(line.removeprefix("data: ")) for line in lines]


def _of_type(chunks: list[Chunk], kind: str) -> list[Chunk]:
    return [chunk for chunk in chunks if chunk["type"] == kind]


class ChatAnswer:
    """An answer, read until it has ended or asks for a confirmation."""

    def __init__(
        self, post: Callable[[object], WebResponse], message: object, earlier: list[Chunk]
    ) -> None:
        response = post(message)
        latest = _chunks_of(response)
        for failure in _of_type(latest, "error"):
            code, _, cause = failure["errorText"].partition(": ")
            raise ServerError(code, cause, response.status)
        self.chunks = earlier + latest
        """All of its events, those from before a confirmation too."""
        self.run: str = _of_type(self.chunks, "start")[0]["messageId"]
        """The id of the run that answers."""
        self._post = post
        self._requests = _of_type(latest, "tool-approval-request")

    @property
    def text(self) -> str:
        """The text that `useChat` would show."""
        steps = [""]
        for chunk in self.chunks:
            match chunk["type"]:
                case "start-step":
                    steps.append("")
                case "reset-step":
                    # It takes back a call of the model that failed.
                    steps[-1] = ""
                case "text-delta":
                    steps[-1] += chunk["delta"]
        return "".join(steps)

    @property
    def confirmations(self) -> list[Confirmation]:
        """The calls for which it waits."""
        calls = {call["toolCallId"]: call for call in _of_type(self.chunks, "tool-input-available")}
        asked = [calls[request["toolCallId"]] for request in self._requests]
        return [Confirmation(call["toolName"], call["input"]) for call in asked]

    def confirm(self) -> "ChatAnswer":
        """Confirms those calls, and reads on."""
        return self._decide(approved=True)

    def decline(self) -> "ChatAnswer":
        """Declines those calls, and reads on."""
        return self._decide(approved=False)

    def _decide(self, *, approved: bool) -> "ChatAnswer":
        if not self._requests:
            raise RuntimeError("the answer asks for no confirmation")
        parts = [
            {
                "type": f"tool-{call.name}",
                "toolCallId": request["toolCallId"],
                "input": call.arguments,
                "state": "approval-responded",
                "approval": {"id": request["approvalId"], "approved": approved},
            }
            for request, call in zip(self._requests, self.confirmations, strict=True)
        ]
        message = {"id": self.run, "role": "assistant", "parts": parts}
        return ChatAnswer(self._post, message, self.chunks)


class WebClient:
    """A client of the app's routes."""

    def __init__(self, web_url: str, token: str | None = None) -> None:
        self.web_url = web_url
        """Where the app's routes are served."""
        self._own_headers = {} if token is None else {"authorization": f"Bearer {token}"}

    def fetch(
        self,
        path: str,
        *,
        method: str | None = None,
        json: object = NO_BODY,
        body: bytes | Iterable[bytes] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> WebResponse:
        """Makes a request: by default a GET, or a POST if it has a body. It follows no redirect."""
        if not path.startswith("/"):
            raise ValueError(f"give a path that starts with a slash, and not {path!r}")
        sent = dict(self._own_headers)
        if json is not NO_BODY:
            if body is not None:
                raise TypeError("give `json` or `body`, and not both")
            body = _json.encode(json).encode()
            sent["content-type"] = "application/json"
        sent |= {name.lower(): value for name, value in (headers or {}).items()}
        connection = HTTPConnection(urlsplit(self.web_url).netloc, timeout=_TIMEOUT_SECONDS)
        with contextlib.closing(connection):
            # The server may answer before it has the whole body, as with a 413.
            with contextlib.suppress(BrokenPipeError, ConnectionResetError):
                connection.request(method or ("GET" if body is None else "POST"), path, body, sent)
            response = connection.getresponse()
            return WebResponse(response.status, response.headers, response.read())

    def chat(self, text: str, *, id: str = "main", path: str = "/api/chat") -> ChatAnswer:
        """Sends a message as `useChat` does. A refusal or a failed answer is a `ServerError`."""

        def post(message: object) -> WebResponse:
            body = {"id": id, "messages": [message], "trigger": "submit-message"}
            return self.fetch(path, json=body)

        parts = [{"type": "text", "text": text}]
        return ChatAnswer(post, {"id": str(uuid.uuid4()), "role": "user", "parts": parts}, [])


class TestUser(WebClient):
    """An end user, whose requests carry its token."""

    __test__ = False

    def __init__(self, web_url: str, id: str, token: str) -> None:
        super().__init__(web_url, token)
        self.id = id
        self.token = token
