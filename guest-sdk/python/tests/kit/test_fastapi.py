"""A FastAPI app runs unchanged, and reaches its actors, runs and users through `web`."""

import gzip
import hashlib
import json
import os
import socket
import subprocess
import sys
from contextlib import closing
from datetime import datetime, timedelta
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest
from torpor.testing import Confirmation, ServerError, serve


@pytest.fixture(scope="module")
def shop():
    with serve(app=Path(__file__).with_name("shop"), models={}) as server:
        yield server


def notes(shop):
    return shop.call("agent/notes", "recall")


def test_def_endpoint_has_its_dependency_validation_and_middleware(shop, eventually):
    item = {"name": "tea", "cents": 300}
    response = shop.fetch("/items/7?tag=a%20b", method="PUT", json=item)
    assert response.status == 201
    assert response.json() == {"id": 7, "item": item, "tag": "a b", "through": "session"}
    assert response.headers["x-stamp"] == "PUT"
    eventually(lambda: "session closed" in notes(shop))
    assert shop.fetch("/items/0", method="PUT", json=item).json() == {"detail": "no such item"}
    invalid = shop.fetch("/items/7", method="PUT", json={**item, "cents": 0})
    assert (invalid.status, invalid.json()["detail"][0]["loc"]) == (422, ["body", "cents"])
    assert "/items/{id}" in shop.fetch("/openapi.json").json()["paths"]


def test_lifespan_starts_once_and_its_task_serves_later_requests(shop):
    for number in range(10):
        assert shop.fetch(f"/double/{number}").json() == ["Hello", 2 * number, 1]


def test_upload_needs_no_temporary_file(shop):
    content = b"0123456789" * 200_000
    part = b'--cut\r\nContent-Disposition: form-data; name="%s"%s\r\n\r\n%s\r\n'
    body = part % (b"title", b"", b"Scan") + part % (b"file", b'; filename="a.bin"', content)
    headers = {"content-type": "multipart/form-data; boundary=cut"}
    response = shop.fetch("/upload", body=body + b"--cut--\r\n", headers=headers)
    assert response.json() == ["Scan", "a.bin", hashlib.sha256(content).hexdigest()]


def test_generator_streams_through_compression(shop):
    response = shop.fetch("/lines?count=500", headers={"accept-encoding": "gzip"})
    assert gzip.decompress(response.body).split() == [b"%d" % number for number in range(500)]


def test_endless_stream_stops_when_its_client_leaves(shop, eventually):
    with closing(HTTPConnection(urlsplit(shop.web_url).netloc, timeout=30)) as connection:
        connection.request("GET", "/forever")
        assert connection.getresponse().read(18) == b"data: 0\n\ndata: 1\n\n"
    eventually(lambda: "stream stopped" in notes(shop))
    assert "Disconnect" not in shop.log()


def test_background_task_runs_after_the_response(shop, eventually):
    response = shop.fetch("/later", method="POST")
    assert [cookie[:3] for cookie in response.headers.get_all("set-cookie")] == ["a=1", "b=2"]
    shop.call("agent/notes", "note", {"text": "release"})
    eventually(lambda: "background done" in notes(shop))


def test_client_sees_only_the_messages_that_are_meant_for_it(shop, eventually):
    own = shop.fetch("/fail/own")
    assert (own.status, own.json()["detail"]) == (422, "the shop is closed")
    assert own.headers["x-stamp"] == "GET"
    method = shop.fetch("/fail/method")
    assert (method.status, method.json()["code"]) == (500, "out_of_stock")
    assert "password" not in method.text
    other = shop.fetch("/fail/other")
    assert (other.status, other.text) == (500, "Internal Server Error")
    eventually(lambda: "password is 1234" in shop.log() and "hidden cause" in shop.log())


def test_handler_makes_requests_of_its_own(shop, site):
    shop.deploy(vars={"site_url": site.url})
    assert shop.fetch("/outbound").json() == "ok"
    assert site.keys == ["Bearer outbound"]


def test_each_request_has_its_own_user(shop):
    ann = shop.user("ann", claims={"plan": "gold"})
    bob = shop.user("bob")
    for _ in range(3):
        assert ann.fetch("/me").json()[:2] == ["guest:ann", "gold"]
        assert bob.fetch("/me").json()[:2] == ["guest:bob", "free"]
        assert shop.fetch("/me").status == 401


def test_issued_token_signs_its_user_in(shop):
    issued = shop.fetch("/guest?name=cy", method="POST").json()
    me = shop.fetch("/me", headers={"Authorization": f"Bearer {issued['token']}"}).json()
    assert me == ["guest:cy", "trial", issued["expires_at"], "127.0.0.1"]
    assert datetime.fromisoformat(issued["expires_at"]) <= shop.now() + timedelta(seconds=60)


def test_handler_calls_and_messages_actors(shop):
    ann = shop.user("ann")
    assert ann.fetch("/notes?text=hi", method="POST").json() == notes(shop).index("hi") + 1
    shop.settle()
    assert shop.call(f"agent/{ann.id}", "recall") == ["sent hi"]


@pytest.mark.parametrize("approved", [True, False])
def test_only_its_user_reads_a_run_and_decides_its_approval(shop, approved):
    ann = shop.user("ann")
    bob = shop.user("bob")
    start = f"/refunds?cents=5&key={approved}"
    run = ann.fetch(start, method="POST").json()
    assert ann.fetch(start, method="POST").json() == run
    shop.get_run(run).approval()
    assert ann.fetch(f"/refunds/{run}").json() == ["refund", "suspended", None]
    [asked] = ann.fetch(f"/approvals?run={run}").json()
    assert (asked["run"], asked["reason"], asked["subject"]) == (run, "Refund?", {"cents": 5})

    decision = f"/approvals/{quote(asked['id'])}?approved={approved}"
    assert bob.fetch("/approvals").json() == []
    assert bob.fetch(decision, method="POST").status == 404
    assert bob.fetch(f"/refunds/{run}").status == 404
    assert bob.fetch(f"/refunds/{run}/feed").status == 404

    assert ann.fetch(decision, method="POST").status == 200
    assert ann.fetch(f"/refunds/{run}?wait=20").json() == ["refund", "completed", approved]
    feed = ann.fetch(f"/refunds/{run}/feed")
    assert feed.headers["x-stamp"] == "GET"
    assert feed.headers.get_all("content-type") == ["text/event-stream"]
    events = [json.loads(line[6:]) for line in feed.text.split("\n") if line.startswith("data: ")]
    assert (events[-1]["type"], events[-1]["threadId"]) == ("RUN_FINISHED", "t1")


def test_get_route_hands_over_to_a_socket(shop):
    address = urlsplit(shop.web_url)
    head = [
        "GET /socket HTTP/1.1",
        f"Host: {address.netloc}",
        f"Authorization: Bearer {shop.user('ann').token}",
        "Connection: Upgrade",
        "Upgrade: websocket",
        "Sec-WebSocket-Version: 13",
        "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==",
    ]
    with socket.create_connection((address.hostname, address.port), 30) as connection:
        connection.sendall("\r\n".join([*head, "", ""]).encode())
        with connection.makefile("rb") as answer:
            assert answer.readline().split()[1] == b"101"
            while answer.readline().strip():
                pass
            assert answer.read(14) == b"\x81\x0cAnnie is ann"


def test_chat_keeps_a_history_that_a_run_can_read(shop):
    dee = shop.user("dee")
    shop.model("main").script("Hello.", "Again.")
    answer = dee.chat("Hi")
    assert answer.text == "Hello."
    shop.get_run(answer.run).result()
    shop.settle()
    history = dee.fetch("/api/chat/main/messages").json()
    assert [message["role"] for message in history] == ["user", "assistant"]
    assert dee.fetch("/api/chat/main/messages?format=ag-ui").json()[0]["content"] == "Hi"
    assert dee.fetch("/api/chat/main/stream").status == 204

    reread = shop.start(f"agent/{dee.id}", "reread", {"conversation": "chat:main"})
    assert reread.result() == [["Hi", "Hello."], history, "Again."]
    reread.replay()
    assert dee.fetch("/api/chat/main/messages", method="DELETE").status == 204


def test_bare_function_serves_a_chat_with_options(shop):
    shop.model("main").script("Good day.")
    answer = shop.user("eve").chat("Hi", id="other", path="/bare/chat")
    assert answer.text == "Good day."
    assert shop.model("main").requests()[-1]["messages"][0]["text"] == "Be formal."
    assert shop.get_run(answer.run).info()["priority"] == 1


def test_declined_call_is_not_made(shop):
    fay = shop.user("fay")
    shop.call(f"agent/{fay.id}", "note", {"text": "kept"})
    call = {"name": "forget", "arguments": {"why": "asked"}}
    shop.model("main").script({"text": "Sure? ", "tool_calls": [call]}, "Kept.")
    answer = fay.chat("Forget me.")
    assert answer.confirmations == [Confirmation("forget", {"why": "asked"})]
    assert answer.decline().text == "Sure? Kept."
    assert shop.call(f"agent/{fay.id}", "recall") == ["kept"]


def test_kit_raises_for_a_refused_message_and_a_failed_answer(shop):
    with pytest.raises(ServerError) as refusal:
        shop.chat("Hi")
    assert (refusal.value.status, refusal.value.code) == (401, "unauthorized")
    shop.model("main").script({"error": {"status": 400}})
    with pytest.raises(ServerError, match="model"):
        shop.user("gus").chat("Hi")


def test_chat_template_passes_its_own_tests(tmp_path):
    torpor = os.environ["TORPOR_BIN"]
    app = tmp_path / "helper"
    subprocess.run([torpor, "new", app, "--lang", "python", "--template", "chat"], check=True)
    assert [file.name for file in (app / "tests").iterdir()] == ["test_chat.py"]
    subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=app, check=True)
