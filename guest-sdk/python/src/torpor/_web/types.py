"""What the HTTP handler gets from the host, and the types of ASGI."""

from collections.abc import Awaitable, Callable, MutableMapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, Literal, Protocol, TypeAlias

from .. import _json
from .._errors import Error
from .._json import T

AsgiScope: TypeAlias = MutableMapping[str, Any]
AsgiMessage: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[AsgiMessage]]
Send: TypeAlias = Callable[[AsgiMessage], Awaitable[None]]


class Request(Protocol):
    """A framework's request, such as that of FastAPI and Starlette."""

    @property
    def scope(self) -> AsgiScope: ...

    async def body(self) -> bytes: ...


@dataclass(frozen=True)
class User:
    """An end user, by a token that the host has verified."""

    id: str
    """`ISSUER:SUBJECT`, which no other user of the app has."""
    issuer: str
    """The name of its table under `[users]`."""
    subject: str
    claims: dict[str, Any]
    """All of the token's claims."""
    expires_at: datetime

    def claims_as(self, kind: type[T]) -> T:
        """The claims as a type, such as a dataclass of some of them."""
        claims: T = _json.convert(self.claims, kind, "the token's claims")
        return claims


@dataclass(frozen=True)
class IssuedToken:
    """A token that the app has signed."""

    token: str
    """What the client is to send as a bearer token."""
    user: str
    """The id of its user."""
    expires_at: datetime
    cookie: str | None
    """A value for `Set-Cookie`, if the table under `[users]` names a `cookie`."""


@dataclass(frozen=True)
class Approval:
    """A question to the user, for which a run waits."""

    id: str
    run: str
    """The id of the run that asks."""
    reason: str
    subject: Any
    """What would be done; for a tool, `{"tool", "arguments"}`."""
    deadline: datetime | None
    """When it counts as rejected."""


@dataclass(frozen=True)
class RunState(Generic[T]):
    """A run whose result is a `T`, as it was at one moment."""

    id: str
    class_name: str
    name: str
    handler: str
    status: Literal[
        "pending",
        "running",
        "suspended",
        "retrying",
        "completed",
        "failed",
        "timed_out",
        "cancelled",
    ]
    output: T | None
    error: Error | None
    """Its message can have a traceback, so show a client only the `code`."""
