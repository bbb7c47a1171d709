"""The ledger, projections and triggers."""

from datetime import UTC, datetime, timedelta

from torpor import Acquire, Actor, Commit, Fact, Projection, Trigger, fact, http


@fact("account.deposited")
class Deposited:
    owner: str
    cents: int


class Balance(Projection, reads=[Deposited], version=1):
    cents: int = 0

    @staticmethod
    def identity(fact: Fact) -> str | None:
        owner = fact.payload(Deposited).owner
        return None if owner == "nobody" else owner

    def reduce(self, fact: Fact) -> None:
        self.cents += fact.payload(Deposited).cents


class Account(Actor, facts=[Deposited], projections=[Balance]):
    def deposit(self, owner: str, cents: int) -> int:
        return self.ctx.ledger.append(Deposited(owner, cents))

    def deposit_later(self, owner: str, cents: int, ms: int) -> int:
        at = datetime.now(UTC) + timedelta(milliseconds=ms)
        return self.ctx.schedule(at, Deposited(owner, cents))

    def latest(self, limit: int) -> list[tuple[int, int]]:
        facts = self.ctx.ledger.read(Deposited, reverse=True, limit=limit)
        return [(each.seq, each.payload(Deposited).cents) for each in facts]

    def balance(self, owner: str) -> int | None:
        row = self.ctx.ledger.row(Balance, owner)
        return row.cents if row else None

    def balances(self) -> list[tuple[str, int]]:
        return [(owner, row.cents) for owner, row in self.ctx.ledger.rows(Balance).items()]

    def charge(self, url: str, linger_ms: int) -> int:
        return self.ctx.enqueue(Charge(url, linger_ms))

    def cancel_charge(self, id: int) -> None:
        self.ctx.cancel_intent(id)


class Charge(Trigger[str], cancellation="cooperative"):
    """POSTs to a URL, and then lingers."""

    url: str
    linger_ms: int

    def acquire(self, work: Acquire) -> str:
        headers = {"Idempotency-Key": work.intent.key}
        answer = http.post(self.url, headers=headers, json={"mode": work.mode}).raise_for_status()
        work.pause(self.linger_ms / 1000)
        return answer.text

    def commit(self, receipt: str, turn: Commit) -> None:
        turn.ledger.append_kind("account.charged", {"receipt": receipt, "intent": turn.intent.id})

    def commit_cancelled(self, turn: Commit) -> None:
        turn.ledger.append_kind("account.spared", {"intent": turn.intent.id})
