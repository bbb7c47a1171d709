"""A WebSocket client for short, unfragmented messages."""

import base64
import json
import secrets
import socket
from typing import Any

from .server import PATIENCE_SECONDS, Actor, Problem

TEXT, BINARY, CLOSE, PING = 1, 2, 8, 9


class WebSocket:
    """A socket on one of an actor's routes. A refused handshake raises `Problem`."""

    def __init__(self, actor: Actor, route: str, protocols: str = "") -> None:
        self._tcp = socket.create_connection(("127.0.0.1", actor.server.port), PATIENCE_SECONDS)
        self._reader = self._tcp.makefile("rb")
        lines = [
            f"GET /v1/apps/{actor.path}{route} HTTP/1.1",
            f"Host: 127.0.0.1:{actor.server.port}",
            f"Authorization: Bearer {actor.server.token}",
            "Connection: Upgrade",
            "Upgrade: websocket",
            "Sec-WebSocket-Version: 13",
            f"Sec-WebSocket-Key: {base64.b64encode(secrets.token_bytes(16)).decode()}",
        ]
        if protocols:
            lines.append(f"Sec-WebSocket-Protocol: {protocols}")
        self._tcp.sendall("\r\n".join([*lines, "", ""]).encode())
        status, headers = int(self._reader.readline().split()[1]), {}
        while line := self._reader.readline().strip():
            name, _, value = line.lower().partition(b":")
            headers[name] = value
        self.protocol = headers.get(b"sec-websocket-protocol", b"").strip().decode()
        if status != 101:
            body = self._reader.read(int(headers[b"content-length"]))
            self.drop()
            raise Problem(status, body)

    def send(self, message: str | bytes) -> None:
        if isinstance(message, str):
            self._frame(TEXT, message.encode())
        else:
            self._frame(BINARY, message)

    def close(self, code: int, reason: str = "") -> None:
        self._frame(CLOSE, code.to_bytes(2) + reason.encode())

    def receive(self) -> Any:
        """Text, bytes, or the code and reason of a close."""
        first, length = self._reader.read(2)
        if length > 125:
            length = int.from_bytes(self._reader.read(2 if length == 126 else 8))
        opcode, payload = first & 0xF, self._reader.read(length)
        if opcode == PING:
            return self.receive()
        if opcode == CLOSE:
            return int.from_bytes(payload[:2]), payload[2:].decode()
        return payload.decode() if opcode == TEXT else payload

    def receive_json(self) -> Any:
        return json.loads(self.receive())

    def drop(self) -> None:
        """Ends the connection without a word."""
        self._reader.close()
        self._tcp.close()

    def _frame(self, opcode: int, payload: bytes) -> None:
        # A mask of zeros leaves the payload as it is.
        self._tcp.sendall(bytes([0x80 | opcode, 0x80 | len(payload), 0, 0, 0, 0]) + payload)
