"""Fields, arguments, errors, storage, the alarm and HTTP."""

import hashlib
import time
import uuid
from typing import Any

from harness.case import SECRET, Case, each_language
from harness.server import Problem, eventually

ITEM = {"label": "tea ☕ 𝄞", "size": "large", "weights": [1.5, 2], "note": None}


@each_language
class Methods(Case):
    def test_fields_are_kept_for_each_actor(self) -> None:
        shelf = self.actor("shelf")
        self.assertEqual([shelf.call("add", amount=amount) for amount in (2, 3)], [2, 5])
        self.assertEqual(shelf.get()["fields"], {"count": 5, "rings": 0})
        self.assertEqual(self.actor("shelf", "-other").call("get"), 0)

    def test_method_without_arguments_takes_no_body(self) -> None:
        self.assertEqual(self.actor("shelf").post("/call/get"), 0)

    def test_nested_types_pass_and_an_optional_argument_can_be_left_out(self) -> None:
        shelf = self.actor("shelf")
        self.assertEqual(shelf.call("echo-item", item=ITEM), ITEM)
        self.assertEqual(shelf.call("echo-item", item=ITEM, new_label="x"), {**ITEM, "label": "x"})

    def test_arguments_that_do_not_fit_are_refused_by_name(self) -> None:
        for method, arguments, named in [
            ("add", {}, "amount"),
            ("add", {"amount": "1"}, "amount"),
            ("add", {"amount": True}, "amount"),
            ("add", {"amount": 1, "extra": 2}, "extra"),
            ("add", [1], "object"),
            ("echo-item", {"item": {**ITEM, "size": "huge"}}, "size"),
            ("echo-item", {"item": {**ITEM, "weights": [1, "2"]}}, "weights"),
        ]:
            with self.subTest(arguments), self.refused("invalid_arguments", named):
                self.actor("shelf").post(f"/call/{method}", arguments)

    def test_handlers_of_events_are_no_methods(self) -> None:
        with self.refused("not_found"):
            self.actor("shelf").call("ring")

    def test_error_keeps_its_code_and_rolls_the_turn_back(self) -> None:
        shelf = self.actor("shelf")
        shelf.call("add", amount=1)
        with self.refused("out_of_stock", "too few left"):
            shelf.call("write-then-refuse")
        self.assertEqual((shelf.call("get"), shelf.call("read", key="doomed")), (1, None))

    def test_bug_is_located_in_the_error_and_the_log(self) -> None:
        shelf = self.actor("shelf")
        with self.assertRaises(Problem) as caught:
            shelf.call("write-then-crash")
        self.assert_points_at_fuse(caught.exception.detail)
        self.assert_points_at_fuse(shelf.log())
        self.assertEqual(shelf.call("get"), 0)

    def test_what_is_printed_is_logged(self) -> None:
        shelf = self.actor("shelf")
        shelf.call("say", text="grüß dich")
        self.assertEqual(shelf.log(), "grüß dich")

    def test_context_has_identity_and_variables(self) -> None:
        shelf = self.actor("shelf")
        identity = {"app": self.language, "class": "shelf", "name": self.name, "caller": None}
        self.assertEqual(shelf.call("identity"), identity)
        self.assertEqual(shelf.call("variable", name="greeting"), "hello")
        with self.refused("not_found", "[vars]"):
            shelf.call("variable", name="absent")

    def test_chance_differs_between_actors_and_calls_and_the_clock_is_real(self) -> None:
        draws = [self.actor("shelf", suffix).call("draw") for suffix in "aabc"]
        self.assertEqual(len({draw["random"] for draw in draws}), 4)
        self.assertEqual(len({draw["uuid"] for draw in draws}), 4)
        for draw in draws:
            self.assertTrue(0 <= float(draw["random"]) < 1, draw)
            self.assertEqual(uuid.UUID(draw["uuid"]).version, 4)
            self.assertAlmostEqual(draw["now_ms"] / 1000, time.time(), delta=10)


@each_language
class Description(Case):
    def setUp(self) -> None:
        self.app = self.server.request("GET", self.language)

    def test_classes_have_the_same_parts_in_each_language(self) -> None:
        classes = self.app["classes"]
        names = {"account", "agent", "clerk", "reader", "relay", "room", "shelf", "worker"}
        names |= {"catalog", "customer-v1", "customer-v2", "customer-v3"}
        self.assertEqual(set(classes), names)
        self.assertEqual({name for name in names if classes[name]["alarm"]}, {"shelf"})
        self.assertEqual(set(classes["agent"]["methods"]), {"remember", "remembered"})
        self.assertEqual(set(classes["agent"]["runs"]), {"chat", "rate", "by-hand", "inspect"})
        self.assertEqual(classes["clerk"]["inbox"], "drain")
        self.assertEqual(set(classes["room"]["socket"]), {"open", "message", "close"})
        balance = {"version": 1, "reads": ["account.deposited"]}
        self.assertEqual(classes["account"]["projections"], {"balance": balance})
        deposited = classes["account"]["facts"]["account.deposited"]
        self.assertEqual(set(deposited["required"]), {"owner", "cents"})
        self.assertEqual(self.app["triggers"]["charge"]["cancellation"], "cooperative")
        self.assertEqual(self.app["streams"]["echo"]["on_detach"], "abort")
        self.assertEqual(self.app["streams"]["echo"]["input"]["required"], ["prefix"])

    def test_methods_have_descriptions_and_schemas(self) -> None:
        methods = self.app["classes"]["shelf"]["methods"]
        self.assertEqual(methods["add"]["description"], "Adds to the count.")
        self.assertIn(methods["add"]["output"]["type"], ("integer", "number"))
        schema = methods["echo-item"]["input"]

        def resolved(part: Any) -> Any:
            return schema["$defs"][part["$ref"].split("/")[-1]] if "$ref" in part else part

        self.assertEqual(set(schema["properties"]), {"item", "new_label"})
        self.assertEqual(schema["required"], ["item"])
        item = resolved(schema["properties"]["item"])["properties"]
        self.assertEqual(item["label"]["type"], "string")
        self.assertEqual(item["weights"]["items"]["type"], "number")
        self.assertEqual(resolved(item["size"])["enum"], ["small", "large"])

    def test_tools_have_their_marks(self) -> None:
        tools = self.app["classes"]["agent"]["tools"]
        self.assertEqual(set(tools), {"add", "which-call", "misfire", "remember"})
        self.assertEqual({name for name in tools if tools[name]["read_only"]}, {"add"})
        self.assertTrue(tools["which-call"]["repeatable"])
        self.assertFalse(tools["misfire"]["repeatable"])


@each_language
class Storage(Case):
    def test_values_are_put_listed_and_removed(self) -> None:
        shelf = self.actor("shelf")
        shelf.call("put", entries={"a/1": 1, "a/2": {"x": [True]}, "a/3": "é", "b": 0})
        self.assertEqual(shelf.call("read", key="a/2"), {"x": [True]})
        self.assertEqual(shelf.call("read", key="b"), 0)
        scanned = shelf.call("scan", prefix="a/", reverse=True, limit=2)
        self.assertEqual(scanned, [["a/3", "é"], ["a/2", {"x": [True]}]])
        self.assertEqual([shelf.call("remove", key="b") for _ in range(2)], [True, False])
        self.assertEqual(shelf.get("/storage")["items"][0], {"key": "a/1", "value": 1})
        shelf.call("clear")
        self.assertEqual(shelf.call("scan", prefix="", reverse=False, limit=9), [])

    def test_bytes_pass_through_storage_and_artifacts(self) -> None:
        octets = [0, 255, 128, 10]
        kept = self.actor("shelf").call("keep-bytes", octets=octets)
        digest = hashlib.sha256(bytes(octets)).hexdigest()
        self.assertEqual(kept, {"digest": digest, "octets": octets})

    def test_refusal_by_the_host_keeps_its_code(self) -> None:
        with self.refused("limit_exceeded"):
            self.actor("shelf").call("put", entries={"k" * 3000: 1})

    def test_alarm_rings(self) -> None:
        shelf = self.actor("shelf")
        shelf.call("ring-in", ms=20)
        self.assertEqual(eventually(lambda: shelf.call("ring-count")), 1)

    def test_alarm_is_read_and_unset(self) -> None:
        shelf = self.actor("shelf")
        due_ms = shelf.call("ring-in", ms=3_600_000)
        self.assertAlmostEqual(due_ms / 1000, time.time() + 3600, delta=10)
        self.assertIsNone(shelf.call("silence"))


@each_language
class Http(Case):
    def download(self, path: str, timeout_ms: int = 20_000) -> Any:
        return self.actor("shelf").call("download", url=self.mock.url + path, timeout_ms=timeout_ms)

    def test_request_carries_query_secret_and_a_large_body(self) -> None:
        body = {"text": "é" * 200_000}
        answer = self.actor("shelf").call(
            "post", url=f"{self.mock.url}/echo/{self.name}", body=body
        )
        self.assertEqual(answer, {"status": 201, "mock": "yes", "body": body})
        (seen,) = self.mock.seen(self.name)
        self.assertEqual((seen.method, seen.path), ("POST", f"/echo/{self.name}?q=a%26b"))
        self.assertEqual(seen.headers["authorization"], f"Bearer {SECRET}")
        self.assertEqual(seen.headers["content-type"], "application/json")

    def test_redirect_is_followed(self) -> None:
        self.assertEqual(self.download("/redirect/text/there"), "there")

    def test_bad_status_is_an_error(self) -> None:
        with self.refused("http_status", "404"):
            self.download("/status/404")

    def test_silence_times_out(self) -> None:
        with self.refused("timeout"):
            self.download(f"/hang/{self.name}", timeout_ms=100)

    def test_denial_names_its_remedy(self) -> None:
        # The same mock, under a name that the manifest does not list.
        url = f"http://localhost:{self.mock.server_port}/text/{self.name}"
        with self.refused("egress_denied", "torpor.toml"):
            self.actor("shelf").call("download", url=url, timeout_ms=20_000)
        self.assertEqual(self.mock.seen(self.name), [])
