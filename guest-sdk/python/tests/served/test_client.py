"""The client for outside callers, against a real server and through a proxy that misbehaves."""

import http.client
import importlib.machinery
import importlib.util
import os
import tempfile
import threading
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from unittest import mock

from harness.guests import ROOT, build, guest
from harness.server import Server, eventually

_loader = importlib.machinery.SourceFileLoader(
    "client", str(ROOT / "runtime/src/cli/clients/client.py.in")
)
client: Any = importlib.util.module_from_spec(importlib.util.spec_from_loader("client", _loader))
_loader.exec_module(client)

APP = "conformance-python"
DROP = 0


class Proxy(ThreadingHTTPServer):
    """Takes one of `faults` for each request: a status to give, or `DROP` to lose the answer."""

    def __init__(self, upstream_port: int) -> None:
        super().__init__(("127.0.0.1", 0), Forwarder)
        self.upstream_port, self.retry_after = upstream_port, "1"
        self.faults: list[int] = []
        self.keys: list[str | None] = []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()


class Forwarder(BaseHTTPRequestHandler):
    server: Proxy

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.keys.append(self.headers["idempotency-key"])
        fault = self.server.faults.pop(0) if self.server.faults else None
        status, answer = fault, b"<html>busy</html>"
        if not fault:
            upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream_port)
            upstream.request(self.command, self.path, body, dict(self.headers))
            response = upstream.getresponse()
            status, answer = response.status, response.read()
            upstream.close()
        if fault != DROP:
            self.send_response(status)
            self.send_header("Retry-After", self.server.retry_after)
            self.end_headers()
            self.wfile.write(answer)

    do_GET = do_POST

    def log_message(self, format: str, *args: Any) -> None:
        """Keeps the tests' output clean."""


class Client(unittest.TestCase):
    @classmethod
    def setUpClass(cls) -> None:
        cls.server = Server(Path(cls.enterClassContext(tempfile.TemporaryDirectory())))
        cls.server.start([build(guest("python"))])
        cls.addClassCleanup(cls.server.kill)

    def setUp(self) -> None:
        self.proxy = self.enterContext(Proxy(self.server.port))
        self.addCleanup(self.proxy.shutdown)
        self.client = client.Client(
            f"http://127.0.0.1:{self.proxy.server_port}/", self.server.token
        )
        self.shelf, self.worker = (
            self.client.actor(APP, c, self.id()) for c in ("shelf", "worker")
        )

    def failure(self, function: Any, *arguments: Any) -> tuple[int, str]:
        with self.assertRaises(client.TorporError) as caught:
            function(*arguments)
        return caught.exception.status, caught.exception.code

    def test_call_whose_answer_is_lost_takes_effect_once(self) -> None:
        self.proxy.faults = [DROP]
        self.assertEqual([self.shelf.call("add", {"amount": 1}) for _ in range(2)], [1, 2])
        first, repeat, second = self.proxy.keys
        self.assertEqual(first, repeat)
        self.assertNotEqual(first, second)

    def test_send_whose_answer_is_lost_takes_effect_once(self) -> None:
        self.proxy.faults = [DROP]
        self.shelf.send("add", {"amount": 1})
        self.shelf.send("add", {"amount": 10})
        self.assertEqual(eventually(lambda: self.shelf.call("get"), lambda count: count > 10), 11)

    def test_start_and_signal_whose_answers_are_lost_take_effect_once(self) -> None:
        self.proxy.faults = [DROP, None, DROP]
        run = self.worker.start("await-signal")
        run.signal("go", "now")
        self.assertEqual(run.result(), "now")
        runs = self.server.request("GET", f"{APP}/actors/worker/{self.id()}/runs")["items"]
        self.assertEqual([each["id"] for each in runs], [run.id])

    def test_cancel_whose_answer_is_lost_succeeds(self) -> None:
        run = self.worker.start("await-signal")
        self.assertRaises(TimeoutError, run.result, 0.05)
        self.proxy.faults = [DROP]
        run.cancel()
        self.assertEqual(self.failure(run.result), (422, "cancelled"))
        self.assertEqual(run.info()["status"], "cancelled")

    def test_result_follows_a_run_that_continues_and_raises_its_error(self) -> None:
        self.assertEqual(self.worker.start("countdown", {"left": 2}).result(), "lift-off")
        self.assertEqual(
            self.failure(self.worker.start("flaky", {"succeed_at": 9}).result), (422, "not_yet")
        )

    def test_retry_after_is_honoured_within_the_bound(self) -> None:
        self.proxy.faults, began = [429, 503], time.monotonic()
        self.assertEqual(self.shelf.call("get"), 0)
        self.assertGreaterEqual(time.monotonic() - began, 2)
        self.proxy.faults, self.proxy.retry_after = [503], "Fri, 01 Jan 2100 00:00:00 GMT"
        self.assertEqual(self.failure(self.shelf.call, "get"), (503, "unexpected_answer"))

    def test_retries_end(self) -> None:
        self.proxy.faults, self.client.retry_for = [DROP] * 50, 0.5
        self.assertEqual(self.failure(self.shelf.call, "get"), (0, "connection_failed"))
        self.assertIn(len(self.proxy.keys), range(2, 6))

    def test_refusal_is_not_retried(self) -> None:
        self.assertEqual(self.failure(self.shelf.call, "write-then-refuse"), (422, "out_of_stock"))
        self.assertEqual(len(self.proxy.keys), 1)

    def test_callers_key_is_used(self) -> None:
        counts = [self.shelf.call("add", {"amount": 1}, idempotency_key="k") for _ in range(2)]
        self.assertEqual((counts, self.proxy.keys), ([1, 1], ["k", "k"]))

    def test_names_are_encoded_and_settings_come_from_the_environment(self) -> None:
        with mock.patch.dict(
            os.environ, TORPOR_URL=self.server.url, TORPOR_TOKEN=self.server.token
        ):
            shelf = client.Client().actor(APP, "shelf", "a/b ?#%é")
        self.assertEqual(shelf.call("identity")["name"], "a/b ?#%é")
        self.assertRaisesRegex(ValueError, "http://", client.Client, "localhost:80")

    def test_call_and_wait_go_on_through_a_restart(self) -> None:
        direct = client.Client(self.server.url, self.server.token, retry_for=60)
        run = direct.actor(APP, "worker", self.id()).start("await-signal")
        with ThreadPoolExecutor() as pool:
            result = pool.submit(run.result, 90)
            self.server.kill()
            count = pool.submit(direct.actor(APP, "shelf", self.id()).call, "add", {"amount": 1})
            self.server.start()
            run.signal("go", "after")
            self.assertEqual((count.result(), result.result()), (1, "after"))
