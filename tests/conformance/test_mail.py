"""Calls, messages, topics and inbox runs, within a language and between them."""

import time
import unittest

from harness.case import Case, each_language
from harness.guests import LANGUAGES
from harness.server import Run, eventually

ITEM = {"label": "tea", "size": "small", "weights": [0.25], "note": "ü"}


class _Calls:
    """What holds wherever the classes `relay`, `shelf` and `worker` come from."""

    def test_typed_call_passes_arguments_and_result(self) -> None:
        relay = self.actor("relay", app=self.app)
        self.assertEqual(relay.call("add-to", shelf=self.name, amount=4), 4)
        relabelled = relay.call("relabel", shelf=self.name, item=ITEM)
        self.assertEqual(relabelled, {**ITEM, "label": "relayed"})

    def test_callee_knows_its_caller(self) -> None:
        relay = self.actor("relay", app=self.app)
        identity = relay.call("forward", shelf=self.name, method="identity", payload={})
        self.assertEqual(identity["caller"], f"relay/{self.name}")

    def test_error_of_a_callee_is_caught_or_passed_on(self) -> None:
        relay = self.actor("relay", app=self.app)
        self.assertEqual(relay.call("refusal", shelf=self.name), "out_of_stock")
        with self.refused("out_of_stock", "too few left"):
            relay.call("forward", shelf=self.name, method="write-then-refuse", payload={})
        with self.refused("call_failed", "amount"):
            relay.call("forward", shelf=self.name, method="add", payload={})

    def test_turn_starts_and_signals_a_run(self) -> None:
        relay = self.actor("relay", app=self.app)
        run = Run(self.server, self.app, relay.call("launch", worker=self.name))
        eventually(lambda: self.actor("worker", app=self.app).get("/runs")["items"])
        relay.call("nudge", id=run.id, text="now")
        self.assertEqual(run.output(), "now")

    def test_run_calls_an_actor(self) -> None:
        run = self.actor("worker", app=self.app).start("journey", url=f"{self.mock.url}/text")
        run.signal("go", "on")
        self.assertEqual(run.output()["count"], 2)


@each_language
class Calls(_Calls, Case):
    @property
    def app(self) -> str:
        return self.language


@each_language
@unittest.skipIf(len(LANGUAGES) < 2, "it takes two languages")
class CallsBetweenLanguages(_Calls, Case):
    @property
    def app(self) -> str:
        return f"mixed-{self.language}"


@each_language
class Messages(Case):
    def test_messages_come_in_order_and_once_for_each_id(self) -> None:
        sender, receiver = self.actor("relay"), self.actor("relay", "-to")
        for text, message_id in [("a", "1"), ("a", "1"), ("again", "1"), ("b", "2")]:
            sender.call("tell", to=receiver.name, text=text, id=message_id, delay_ms=0)
        heard = eventually(lambda: receiver.call("heard"), lambda heard: len(heard) >= 2)
        common = {"sender": f"relay/{self.name}", "topic": None}
        expected = [{"text": "a", "id": "1", **common}, {"text": "b", "id": "2", **common}]
        self.assertEqual(heard, expected)

    def test_delayed_message_is_held_back(self) -> None:
        relay, began = self.actor("relay"), time.monotonic()
        relay.call("tell", to=self.name, text="late", id="1", delay_ms=300)
        eventually(lambda: relay.call("heard"))
        self.assertGreater(time.monotonic() - began, 0.29)

    def test_topic_reaches_its_followers(self) -> None:
        relay = self.actor("relay")

        def followers() -> int:
            return int(
                self.server.request("GET", f"{self.language}/topics/{self.name}")["followers"]
            )

        relay.call("follow", topic=self.name)
        eventually(followers)
        self.actor("relay", "-from").call("emit", topic=self.name, text="news")
        (heard,) = eventually(lambda: relay.call("heard"))
        self.assertEqual((heard["text"], heard["topic"]), ("news", f"{self.name}#1"))
        relay.call("unfollow", topic=self.name)
        eventually(followers, lambda count: count == 0)

    def test_inbox_run_acknowledges_and_rejects(self) -> None:
        clerk = self.actor("clerk")
        for name, payload in [("memo", "a"), ("junk", "b"), ("bill", "c")]:
            clerk.post(f"/send/{name}", payload)
        eventually(lambda: clerk.call("filed"), lambda filed: filed == ["memo:a", "bill:c"])
        (dead,) = eventually(lambda: clerk.get("/dead-letters")["items"])
        self.assertEqual((dead["method"], dead["error"]["code"]), ("junk", "unwanted"))
        eventually(lambda: clerk.get()["inbox"], lambda waiting: waiting == 0)
