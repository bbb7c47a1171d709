"""Fields, storage, the alarm, errors, variables and HTTP."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from torpor import Actor, Error, alarm, http

from common import Draw, draw, explode


class Size(Enum):
    SMALL = "small"
    LARGE = "large"


@dataclass
class Item:
    label: str
    size: Size
    weights: list[float]
    note: str | None


class Shelf(Actor):
    count: int = 0
    rings: int = 0

    def add(self, amount: int) -> int:
        """Adds to the count."""
        self.count += amount
        return self.count

    def get(self) -> int:
        return self.count

    def echo_item(self, item: Item, new_label: str | None = None) -> Item:
        return replace(item, label=new_label or item.label)

    def write_then_refuse(self) -> None:
        self.count += 100
        self.ctx.storage.put("doomed", True)
        raise Error("out_of_stock", "too few left")

    def write_then_crash(self) -> None:
        self.count += 100
        explode()

    def say(self, text: str) -> None:
        print(text)

    def identity(self) -> dict[str, str | None]:
        ctx = self.ctx
        caller = f"{ctx.caller.class_name}/{ctx.caller.name}" if ctx.caller else None
        return {"app": ctx.app, "class": ctx.class_name, "name": ctx.name, "caller": caller}

    def variable(self, name: str) -> str:
        return self.ctx.var(name)

    def draw(self) -> Draw:
        return draw()

    def put(self, entries: dict[str, Any]) -> None:
        self.ctx.storage.put_many(entries)

    def read(self, key: str) -> Any:
        return self.ctx.storage.get(key)

    def remove(self, key: str) -> bool:
        return self.ctx.storage.delete(key)

    def clear(self) -> None:
        self.ctx.storage.delete_all()

    def scan(self, prefix: str, reverse: bool, limit: int) -> list[tuple[str, Any]]:
        return list(self.ctx.storage.list(prefix=prefix, reverse=reverse, limit=limit).items())

    def keep_bytes(self, octets: list[int]) -> dict[str, Any]:
        self.ctx.storage.put_bytes("raw", bytes(octets))
        digest = self.ctx.put_artifact(self.ctx.storage.get_bytes("raw") or b"")
        return {"digest": digest, "octets": list(self.ctx.artifact(digest) or b"")}

    def ring_in(self, ms: int) -> int | None:
        self.ctx.alarm.set_after(ms / 1000)
        return self._due_ms()

    def silence(self) -> int | None:
        self.ctx.alarm.delete()
        return self._due_ms()

    def _due_ms(self) -> int | None:
        due = self.ctx.alarm.get()
        return round(due.timestamp() * 1000) if due else None

    def ring_count(self) -> int:
        return self.rings

    @alarm
    def ring(self) -> None:
        self.rings += 1

    def post(self, url: str, body: Any) -> dict[str, Any]:
        answer = http.post(url, query={"q": "a&b"}, bearer=self.ctx.secret("api-key"), json=body)
        return {"status": answer.status, "mock": answer.header("X-Mock"), "body": answer.json()}

    def browse(self, url: str) -> dict[str, Any]:
        answer = http.get(url)
        return {"url": answer.url, "text": answer.text, "json": answer.json()}

    def download(self, url: str, timeout_ms: int) -> str:
        return http.get(url, timeout=timeout_ms / 1000).raise_for_status().text
