"""A JSON client for loopback, for setting up and checking. `load` makes the heavy traffic."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from typing import Any, TypeVar

from harness import LOOPBACK, BenchError

TIMEOUT_SECONDS = 70
PARALLEL = 16
FILL_BATCH = 10_000
FILL_PROGRESS = 100_000

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Refused(BenchError):
    """An answer that is not 2xx."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Connection:
    """A kept-alive connection. Any answer but a 2xx raises `Refused`."""

    http: HTTPConnection
    headers: Mapping[str, str]

    def get(self, path: str) -> bytes:
        """Returns the answer's body as it came."""
        return self._send("GET", path, None)

    def get_json(self, path: str) -> Any:
        return self._parsed("GET", path, None)

    def post(self, path: str, body: object = None) -> Any:
        """Sends `body`, or else `{}`, as JSON, and returns the parsed answer."""
        return self._parsed("POST", path, json.dumps({} if body is None else body).encode())

    def patch(self, path: str, body: object) -> Any:
        return self._parsed("PATCH", path, json.dumps(body).encode())

    def _parsed(self, method: str, path: str, body: bytes | None) -> Any:
        answer = self._send(method, path, body)
        try:
            return json.loads(answer or b"null")
        except ValueError as error:
            raise BenchError(f"{method} {path}: not JSON: {answer[:300]!r}") from error

    def _send(self, method: str, path: str, body: bytes | None) -> bytes:
        try:
            self.http.request(method, path, body, self.headers)
            response = self.http.getresponse()
            answer = response.read()
        except (OSError, HTTPException) as error:
            raise BenchError(f"{method} {path}: {error!r}") from error
        if not 200 <= response.status < 300:
            text = answer[:300].decode(errors="replace")
            raise Refused(f"{method} {path}: {response.status} {text}", response.status)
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

    def get_json(self, path: str) -> Any:
        with self.connect() as connection:
            return connection.get_json(path)

    def post(self, path: str, body: object = None) -> Any:
        with self.connect() as connection:
            return connection.post(path, body)

    def patch(self, path: str, body: object) -> Any:
        with self.connect() as connection:
            return connection.patch(path, body)

    def listed(self, path: str) -> Iterator[Any]:
        """The items of every page of a list. `path` must have a query."""
        page = self.get_json(path)
        yield from page["items"]
        while page["next"]:
            page = self.get_json(f"{path}&cursor={page['next']}")
            yield from page["items"]

    def fill(self, what: str, count: int, add: Callable[[Connection, int], object]) -> None:
        """As `each` over `range(count)`, in batches, so that a failure or Ctrl-C ends it soon."""
        for first in range(0, count, FILL_BATCH):
            if first and first % FILL_PROGRESS == 0:
                print(f"{first:,} of {count:,} {what}", file=sys.stderr)
            self.each(range(first, min(first + FILL_BATCH, count)), add)

    def post_each(self, paths: Sequence[str], body: object = None) -> list[Any]:
        """Posts to every path over several connections. The answers are in no set order."""
        return self.each(paths, lambda connection, path: connection.post(path, body))

    def each(
        self, items: Sequence[Item], ask: Callable[[Connection, Item], Answer]
    ) -> list[Answer]:
        """Calls `ask` for every item over several connections. The answers are in no set order."""

        def ask_share(first: int) -> list[Answer]:
            with self.connect() as connection:
                return [ask(connection, item) for item in items[first::PARALLEL]]

        with ThreadPoolExecutor(PARALLEL) as pool:
            return [answer for share in pool.map(ask_share, range(PARALLEL)) for answer in share]
