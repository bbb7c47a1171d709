"""Sockets and streams."""

from urllib.parse import quote

from harness.case import Case, each_language
from harness.server import eventually
from harness.websocket import WebSocket


@each_language
class Sockets(Case):
    def join(self, nick: str) -> WebSocket:
        socket = self.connect(self.actor("room"), f"/socket?nick={nick}&unrelated=1")
        self.assertEqual(socket.receive_json(), {"tags": [nick], "claims": None})
        return socket

    def test_frames_go_to_all_to_a_tag_or_to_one(self) -> None:
        al, bo = self.join("al"), self.join("bo")
        self.assertEqual(self.actor("room").call("whisper", tag="bo", text="psst"), 1)
        al.send(b"\x00\xff\x01")
        al.send("héllo")
        self.assertEqual([al.receive(), al.receive()], [b"\x01\xff\x00", "al: héllo"])
        self.assertEqual([bo.receive(), bo.receive()], ["psst", "al: héllo"])

    def test_either_side_closes(self) -> None:
        self.join("al").close(4002, "done")
        self.assertEqual(eventually(lambda: self.actor("room").call("departed")), ["al 4002 done"])
        bo = self.join("bo")
        bo.send("bye")
        self.assertEqual(bo.receive(), (4001, "as asked"))

    def test_open_handler_refuses(self) -> None:
        with self.refused("unwelcome"):
            self.join("banned")
        with self.refused("invalid_arguments", "nick"):
            self.connect(self.actor("room"), "/socket")

    def test_claims_of_a_ticket_are_read(self) -> None:
        room = self.actor("room")
        ticket = room.post("/tickets", {"claims": {"user": 7}})["ticket"]
        socket = self.connect(room, f"/socket?nick=al&ticket={quote(ticket)}")
        self.assertEqual(socket.receive_json()["claims"], {"user": 7})


@each_language
class Streams(Case):
    def open(self) -> WebSocket:
        stream = self.connect(self.actor("room"), "/streams/echo?input=" + quote('{"prefix":"> "}'))
        self.assertEqual(stream.receive_json()["type"], "open")
        stream.send('"one"')
        self.assertEqual(stream.receive_json(), {"seq": 1, "type": "frame", "data": "> one"})
        return stream

    def test_output_reaches_the_commit_and_its_result_the_client(self) -> None:
        stream = self.open()
        stream.send('"end"')
        summary = {"status": "completed", "sent": 1, "code": None}
        self.assertEqual(stream.receive_json()["data"]["output"], summary)
        self.assertEqual(self.actor("room").facts("echo.ended"), [summary])

    def test_failure_reaches_the_commit(self) -> None:
        stream = self.open()
        stream.send('"fail"')
        self.assertEqual(stream.receive_json()["data"]["error"]["code"], "garbled")
        summary = {"status": "failed", "sent": None, "code": "garbled"}
        self.assertEqual(self.actor("room").facts("echo.ended"), [summary])

    def test_cancel_and_detach_are_told_apart(self) -> None:
        room = self.actor("room")
        self.open().close(4000)
        eventually(lambda: room.facts("echo.ended"))
        self.open().drop()
        endings = eventually(lambda: room.facts("echo.ended"), lambda facts: len(facts) == 2)
        self.assertEqual([ending["status"] for ending in endings], ["cancelled", "detached"])
