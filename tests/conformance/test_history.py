"""The ledger, projections and triggers."""

from harness.case import Case, each_language
from harness.server import eventually


@each_language
class Ledger(Case):
    def test_facts_are_read_back_and_folded(self) -> None:
        account = self.actor("account")
        deposits = [("bo", 5), ("al", 7), ("nobody", 1), ("bo", 6)]
        numbers = [account.call("deposit", owner=owner, cents=cents) for owner, cents in deposits]
        self.assertEqual(numbers, [1, 2, 3, 4])
        self.assertEqual(account.facts("account.deposited")[0], {"owner": "bo", "cents": 5})
        self.assertEqual(account.call("latest", limit=2), [[4, 6], [3, 1]])
        self.assertEqual(account.call("balance", owner="bo"), 11)
        self.assertIsNone(account.call("balance", owner="nobody"))
        self.assertEqual(account.call("balances"), [["al", 7], ["bo", 11]])

    def test_projection_is_rebuilt_to_the_same_rows(self) -> None:
        account = self.actor("account")
        for cents in (2, 3):
            account.call("deposit", owner="al", cents=cents)
        account.post("/projections/balance/rebuild")
        eventually(lambda: account.get("/projections/balance")["status"] == "ready")
        self.assertEqual(account.get("/projections/balance/rows/al")["state"], {"cents": 5})

    def test_scheduled_fact_is_appended(self) -> None:
        account = self.actor("account")
        account.call("deposit-later", owner="al", cents=9, ms=20)
        self.assertEqual(eventually(lambda: account.call("balance", owner="al")), 9)


@each_language
class Triggers(Case):
    def test_failed_acquire_is_retried_with_its_key_and_committed_once(self) -> None:
        account = self.actor("account")
        intent = account.call("charge", url=f"{self.mock.url}/flaky/{self.name}", linger_ms=0)
        charged = eventually(lambda: account.facts("account.charged"))
        self.assertEqual(charged, [{"receipt": self.name, "intent": intent}])
        first, second = self.mock.seen(self.name)
        self.assertEqual([first.json(), second.json()], [{"mode": "normal"}, {"mode": "redrive"}])
        self.assertRegex(first.headers["idempotency-key"], "^[0-9a-f]{64}$")
        self.assertEqual(first.headers["idempotency-key"], second.headers["idempotency-key"])

    def test_permanent_failure_is_not_retried(self) -> None:
        account = self.actor("account")
        account.call("charge", url=f"{self.mock.url}/status/402/{self.name}", linger_ms=0)
        eventually(lambda: account.get("/intents")["items"][0]["status"] == "dead")
        self.assertEqual(len(self.mock.seen(self.name)), 1)

    def test_cancel_reaches_an_acquire_at_work(self) -> None:
        account = self.actor("account")
        intent = account.call("charge", url=f"{self.mock.url}/text/{self.name}", linger_ms=50_000)
        eventually(lambda: self.mock.seen(self.name))
        account.call("cancel-charge", id=intent)
        self.assertEqual(eventually(lambda: account.facts("account.spared")), [{"intent": intent}])
        self.assertEqual(account.facts("account.charged"), [])
