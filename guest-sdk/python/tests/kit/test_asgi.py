"""The SDK serves an app as the ASGI specification says."""

import random
from contextlib import closing
from http.client import HTTPConnection, IncompleteRead
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from torpor.testing import serve

BARE = Path(__file__).with_name("bare")


@pytest.fixture(scope="module")
def bare():
    with serve(app=BARE) as server:
        yield server


@pytest.fixture
def connection(bare):
    with closing(HTTPConnection(urlsplit(bare.web_url).netloc, timeout=30)) as connection:
        yield connection


def test_scope_describes_the_request(bare):
    response = bare.fetch("/caf%C3%A9/a%2Fb?q=%20&r", method="PURGE", body=b"hi")
    scope = response.json()
    address = urlsplit(bare.web_url)
    assert scope["headers"][0] == ["host", address.netloc]
    assert ["content-length", "2"] in scope["headers"]
    del scope["headers"], scope["number"]
    assert scope == {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "method": "PURGE",
        "scheme": "http",
        "path": "/café/a/b",
        "raw_path": "/caf%C3%A9/a%2Fb",
        "query_string": "q=%20&r",
        "root_path": "",
        "client": ["127.0.0.1", 0],
        "server": ["127.0.0.1", address.port],
        "state": {},
        "first": {"type": "http.request", "body": "hi", "more_body": False},
    }


def test_head_has_the_length_and_no_body(bare):
    response = bare.fetch("/", method="HEAD")
    assert (response.status, response.body) == (200, b"")
    assert int(response.headers["content-length"]) > 100


def test_bodies_stream_both_ways_at_once(connection):
    connection.putrequest("POST", "/echo")
    connection.putheader("transfer-encoding", "chunked")
    connection.endheaders()
    response = connection.getresponse()
    for word in (b"one", b"two"):
        connection.send(b"3\r\n%s\r\n" % word)
        assert response.read(3) == word
    connection.send(b"0\r\n\r\n")
    assert response.read() == b""


def test_body_of_many_chunks_comes_back_whole(bare):
    content = random.Random(0).randbytes(300_000)
    assert bare.fetch("/echo", body=content).body == content


def test_body_over_the_limit_is_refused_midway(bare):
    assert bare.fetch("/count", body=[bytes(1 << 20)] * 16).text == str(16 << 20)
    assert bare.fetch("/count", body=[*[bytes(1 << 20)] * 16, b"x"]).status == 413


def test_idle_app_learns_that_its_client_has_left(bare, connection, eventually):
    connection.request("GET", "/idle")
    assert connection.getresponse().read(7) == b"waiting"
    connection.close()
    eventually(lambda: "idle got http.disconnect" in bare.log())


def test_task_that_waits_for_the_body_ends_with_the_request(bare, connection, eventually):
    connection.putrequest("POST", "/leave")
    connection.putheader("transfer-encoding", "chunked")
    connection.endheaders()
    assert connection.getresponse().read() == b"0"
    eventually(lambda: "left task ended" in bare.log())


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("nothing", "returned before it had sent a whole response"),
        ("body-first", "must be 'http.response.start'"),
        ("status", "from 200 to 999, not 70000"),
        ("header", "the header 'x', or its value"),
        ("text-header", "a bytes-like object is required"),
    ],
)
def test_misuse_is_a_500_whose_cause_is_in_the_log(bare, eventually, case, cause):
    response = bare.fetch(f"/misuse?{case}")
    assert (response.status, response.json()["code"]) == (500, "guest_error")
    assert cause not in response.text
    eventually(lambda: cause in bare.log())


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("midway", "failed midway"),
        ("unfinished", "before it had sent a whole response"),
        ("short", "shorter than its Content-Length"),
        ("long", "longer than its Content-Length"),
    ],
)
def test_response_that_fails_midway_is_cut_off(bare, eventually, case, cause):
    with pytest.raises((IncompleteRead, ConnectionError)):
        bare.fetch(f"/misuse?{case}")
    eventually(lambda: cause in bare.log())


def test_lack_of_a_user_is_a_401(bare):
    response = bare.fetch("/misuse?user")
    assert (response.status, response.json()["code"]) == (401, "unauthorized")
    assert response.headers["www-authenticate"] == "Bearer"


def test_instance_serves_many_requests_and_survives_their_errors(bare):
    # The host drops an instance that leaks a request's resources. Requests that overlap with the
    # end of the last one go to another instance.
    numbers = []
    for _ in range(300):
        assert bare.fetch("/misuse?user").status == 401
        numbers.append(bare.fetch("/").json()["number"])
    assert max(numbers) > 50


def test_failed_start_up_serves_nothing(serve, eventually):
    server = serve(app=BARE, vars={"start_up": "failed"})
    assert [server.fetch("/").status for _ in range(2)] == [500, 500]
    eventually(lambda: "start-up failed: no database" in server.log())


def test_app_without_a_handler_has_no_routes(serve):
    assert serve(app=BARE.with_name("desk")).fetch("/").status == 404
