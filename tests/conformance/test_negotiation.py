"""What the other side declares or offers: encodings and subprotocols."""

from harness.case import Case, each_language


@each_language
class Negotiation(Case):
    def test_response_is_decoded_as_it_declares_and_gives_its_final_url(self) -> None:
        read = self.actor("shelf").call("browse", url=f"{self.mock.url}/redirect/latin")
        self.assertEqual(read, {"url": f"{self.mock.url}/latin", "text": '"café"', "json": "café"})

    def test_open_handler_chooses_among_the_offered_subprotocols(self) -> None:
        socket = self.connect(self.actor("room"), "/socket?nick=al", "notes.v3, notes.v2")
        self.assertEqual(socket.protocol, "notes.v2")
        self.assertEqual(socket.receive_json(), [["notes.v3", "notes.v2"], "notes.v2"])
