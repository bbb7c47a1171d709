"""Three versions of one class. The tests move an actor from one to another."""

from dataclasses import dataclass, field
from typing import Any

from torpor import Actor


@dataclass
class Address:
    city: str = ""


@dataclass
class Line:
    sku: str
    count: int


class CustomerV1(Actor):
    balance: int = 0
    address: Address = field(default_factory=Address)
    lines: list[Line] = field(default_factory=list)

    def deposit(self, amount: int) -> int:
        self.balance += amount
        return self.balance

    def relocate(self, city: str) -> None:
        self.address = Address(city)

    def set_lines(self, lines: list[Line]) -> None:
        self.lines = lines

    def relocate_stored(self, city: str, afresh: bool) -> None:
        self.ctx.storage.get("address", Address)
        if afresh:
            self.ctx.storage.delete("address")
        self.ctx.storage.put("address", Address(city))


@dataclass
class FullAddress:
    city: str = ""
    zip: str | None = None


@dataclass
class NotedLine:
    sku: str
    count: int
    note: str | None = None


class CustomerV2(Actor):
    """It has more members, at each depth."""

    balance: int = 0
    email: str = ""
    card: int = 0
    address: FullAddress = field(default_factory=FullAddress)
    lines: list[NotedLine] = field(default_factory=list)

    def fill(self, email: str, address: FullAddress, lines: list[NotedLine]) -> None:
        self.email = email
        self.address = address
        self.lines = lines
        self.ctx.storage.put("address", address)

    def set_card(self, card: int) -> int:
        self.card = card
        return self.card

    def get_email(self) -> str:
        return self.email


def rename_balance(fields: dict[str, Any]) -> None:
    fields["cents"] = fields.pop("balance")


def convert_to_cents_and_drop_lines(fields: dict[str, Any]) -> None:
    if fields["cents"] < 0:
        raise ValueError("it is overdrawn")
    fields["cents"] *= 100
    del fields["lines"]


class CustomerV3(Actor, migrations=[rename_balance, convert_to_cents_and_drop_lines]):
    cents: int = 0

    def get_cents(self) -> int:
        return self.cents
