"""A JSON client for loopback, for setting up and checking. `load` makes the heavy traffic."""

import json
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from typing import Any

from harness import LOOPBACK, BenchError

TIMEOUT_SECONDS = 70
PARALLEL = 16


@dataclass(frozen=True)
class Connection:
    """A kept-alive connection. Any answer but a 2xx raises `BenchError`."""

    http: HTTPConnection
    headers: Mapping[str, str]

    def get(self, path: str) -> bytes:
        """Returns the answer's body as it came."""
        return self._send("GET", path, None)

    def post(self, path: str, body: object = None) -> Any:
        """Sends `body`, or else `{}`, as JSON, and returns the parsed answer."""
        answer = self._send("POST", path, json.dumps({} if body is None else body).encode())
        try:
            return json.loads(answer or b"null")
        except ValueError as error:
            raise BenchError(f"POST {path}: not JSON: {answer[:300]!r}") from error

    def _send(self, method: str, path: str, body: bytes | None) -> bytes:
        try:
            self.http.request(method, path, body, self.headers)
            response = self.http.getresponse()
            answer = response.read()
        except (OSError, HTTPException) as error:
            raise BenchError(f"{method} {path}: {error!r}") from error
        if not 200 <= response.status < 300:
            text = answer[:300].decode(errors="replace")
            raise BenchError(f"{method} {path}: {response.status} {text}")
        return answer


@dataclass(frozen=True)
class Client:
    """A loopback port, and the headers that its server wants."""

    port: int
    headers: Mapping[str, str] = field(default_factory=dict)

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.port}"

    @property
    def json_headers(self) -> dict[str, str]:
        return {"Content-Type": "application/json", **self.headers}

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        with closing(HTTPConnection(LOOPBACK, self.port, timeout=TIMEOUT_SECONDS)) as http:
            yield Connection(http, self.json_headers)

    def get(self, path: str) -> bytes:
        with self.connect() as connection:
            return connection.get(path)

    def post(self, path: str, body: object = None) -> Any:
        with self.connect() as connection:
            return connection.post(path, body)

    def post_each(self, paths: Sequence[str], body: object = None) -> list[Any]:
        """Posts to every path over several connections. The answers are in no set order."""

        def post_share(first: int) -> list[Any]:
            with self.connect() as connection:
                return [connection.post(path, body) for path in paths[first::PARALLEL]]

        with ThreadPoolExecutor(PARALLEL) as pool:
            return [answer for share in pool.map(post_share, range(PARALLEL)) for answer in share]
