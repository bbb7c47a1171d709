"""WebSockets, which stay open while their actor sleeps. Changes take effect at the commit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from . import _host, _json
from ._errors import Error
from ._json import ANY, T


def _send(audience: Any, message: str | bytes) -> None:
    if not isinstance(message, str | bytes):
        raise TypeError(f"a message is str or bytes; for a {type(message).__name__}, use send_json")
    frame = _host.sockets.Frame_Text if isinstance(message, str) else _host.sockets.Frame_Binary
    _host.sockets.send(audience, frame(message))


@dataclass(frozen=True)
class Socket:
    """One client's socket."""

    id: str

    def send(self, message: str | bytes) -> None:
        """Sends text or bytes. If the socket has closed, nothing happens."""
        _send(_host.sockets.Audience_One(self.id), message)

    def send_json(self, value: object) -> None:
        """Sends a value as JSON text."""
        self.send(_json.encode(value))

    def tags(self) -> list[str]:
        """Its tags."""
        return list(self._find().tags)

    def set_tags(self, tags: Iterable[str]) -> None:
        """Replaces its tags, of which it can have ten."""
        _host.sockets.set_tags(self.id, [tags] if isinstance(tags, str) else list(tags))

    def attachment(self, kind: type[T] = ANY) -> T:
        """What was attached to it; `None` at first."""
        attachment: T = _json.decode(self._find().attachment, kind, "the attachment")
        return attachment

    def set_attachment(self, attachment: object) -> None:
        """Keeps up to 16 KiB of JSON with it, for as long as it is open."""
        _host.sockets.set_attachment(self.id, _json.encode(attachment))

    def claims(self, kind: type[T] = ANY) -> T:
        """What its ticket vouches for; `None` if it came with a token."""
        claims: T = _json.decode(self._find().claims, kind, "the ticket's claims")
        return claims

    def offered_protocols(self) -> list[str]:
        """The subprotocols that its client offers, in its order. Only `@on_open` sees any."""
        return list(_host.sockets.offered_protocols(self.id))

    def set_protocol(self, protocol: str) -> None:
        """Accepts one of the offered subprotocols, in `@on_open`. It raises for any other."""
        _host.sockets.set_protocol(self.id, protocol)

    def protocol(self) -> str | None:
        """The subprotocol that was accepted."""
        protocol: str | None = _host.sockets.protocol(self.id)
        return protocol

    def close(self, code: int = 1000, reason: str = "") -> None:
        """Closes it after what was sent to it. The code is 1000, or from 3000 to 4999."""
        _host.sockets.close(self.id, code, reason)

    def _find(self) -> Any:
        for found in _host.sockets.find(_host.sockets.Audience_One(self.id)):
            return found
        raise Error("not_found", "the socket has closed")


class Sockets:
    """The actor's open sockets, or those with one tag. Iterate for each."""

    def __init__(self, tag: str | None = None) -> None:
        host = _host.sockets
        self._audience = host.Audience_All() if tag is None else host.Audience_Tagged(tag)

    def __iter__(self) -> Iterator[Socket]:
        return (Socket(found.id) for found in _host.sockets.find(self._audience))

    def __len__(self) -> int:
        return len(_host.sockets.find(self._audience))

    def tagged(self, tag: str) -> "Sockets":
        """The actor's sockets with this tag."""
        return Sockets(tag)

    def get(self, id: str) -> Socket | None:
        """The one with this id, if it is open."""
        return Socket(id) if _host.sockets.find(_host.sockets.Audience_One(id)) else None

    def send(self, message: str | bytes) -> None:
        """Sends each of them text or bytes."""
        _send(self._audience, message)

    def send_json(self, value: object) -> None:
        """Sends each of them a value as JSON text."""
        self.send(_json.encode(value))
