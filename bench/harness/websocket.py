"""As much of a WebSocket client as it takes to hold a socket open and hear a text."""

import base64
import secrets
import socket
import time
from dataclasses import dataclass

from harness import LOOPBACK, BenchError
from harness.client import TIMEOUT_SECONDS, Client

# A frame's first byte: the final bit and the opcode.
TEXT = 0x81
PING = 0x89
# How many more bytes hold a frame's length, by its second byte.
LENGTH_BYTES = {126: 2, 127: 8}


@dataclass(frozen=True)
class WebSocket:
    """It sends nothing after its handshake, not even a pong."""

    path: str
    tcp: socket.socket

    @classmethod
    def open(cls, client: Client, path: str) -> "WebSocket":
        headers = {
            "Host": f"{LOOPBACK}:{client.port}",
            "Connection": "Upgrade",
            "Upgrade": "websocket",
            "Sec-WebSocket-Version": "13",
            "Sec-WebSocket-Key": base64.b64encode(secrets.token_bytes(16)).decode(),
            **client.headers,
        }
        lines = [f"GET {path} HTTP/1.1", *map(": ".join, headers.items()), "", ""]
        opened = cls(path, socket.create_connection((LOOPBACK, client.port), TIMEOUT_SECONDS))
        try:
            opened.tcp.sendall("\r\n".join(lines).encode())
            head = b""
            # A byte at a time, as frames may follow at once.
            while not head.endswith(b"\r\n\r\n"):
                head += opened._read(1)
            if not head.startswith(b"HTTP/1.1 101 "):
                raise BenchError(f"GET {path}: not upgraded: {head[:300]!r}")
        except BaseException:
            opened.close()
            raise
        return opened

    def receive(self) -> str:
        """The next text. Pings are skipped, and any other frame is an error."""
        # Pings come too often for the socket's own timeout to end the wait.
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            kind, length = self._read(2)
            if length in LENGTH_BYTES:
                length = int.from_bytes(self._read(LENGTH_BYTES[length]))
            payload = self._read(length)
            if kind == TEXT:
                return payload.decode()
            if kind != PING:
                raise BenchError(f"{self.path}: frame {kind:#x} is no text: {payload[:300]!r}")
        raise BenchError(f"{self.path}: no text within {TIMEOUT_SECONDS} s")

    def close(self) -> None:
        self.tcp.close()

    def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            try:
                more = self.tcp.recv(count - len(data))
            except OSError as error:
                raise BenchError(f"{self.path}: {error!r}") from error
            if not more:
                raise BenchError(f"{self.path}: the server closed the socket")
            data += more
        return data
