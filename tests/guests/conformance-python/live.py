"""Sockets and streams."""

from dataclasses import field

from torpor import (
    Actor,
    Attached,
    Commit,
    Ending,
    Error,
    Socket,
    Stream,
    on_close,
    on_message,
    on_open,
)


class Room(Actor):
    departures: list[str] = field(default_factory=list)

    @on_open
    def join(self, socket: Socket, nick: str) -> None:
        if nick == "banned":
            raise Error("unwelcome", "not you")
        if offered := socket.offered_protocols():
            socket.set_protocol(offered[-1])
            socket.send_json([offered, socket.protocol()])
        socket.set_tags([nick])
        socket.set_attachment(nick)
        socket.send_json({"tags": socket.tags(), "claims": socket.claims()})

    @on_message
    def hear(self, socket: Socket, message: str | bytes) -> None:
        if isinstance(message, bytes):
            socket.send(message[::-1])
        elif message == "bye":
            socket.close(4001, "as asked")
        else:
            self.ctx.sockets.send(f"{socket.attachment(str)}: {message}")

    @on_close
    def leave(self, socket: Socket, code: int, reason: str) -> None:
        self.departures.append(f"{socket.attachment(str)} {code} {reason}")

    def whisper(self, tag: str, text: str) -> int:
        sockets = self.ctx.sockets.tagged(tag)
        sockets.send(text)
        return len(sockets)

    def departed(self) -> list[str]:
        return self.departures


class Echo(Stream[int], on_detach="abort"):
    """Sends back each frame after a prefix, until `end` or `fail`."""

    prefix: str

    def serve(self, client: Attached) -> int:
        sent = 0
        while (text := client.receive_frame(str)) != "end":
            if text == "fail":
                raise Error("garbled", "as asked")
            client.send_frame(f"{self.prefix}{text}")
            sent += 1
        return sent

    def commit(self, ending: Ending[int], turn: Commit) -> object:
        code = ending.error.code if ending.error and ending.status == "failed" else None
        summary = {"status": ending.status, "sent": ending.output, "code": code}
        turn.ledger.append_kind("echo.ended", summary)
        return summary
