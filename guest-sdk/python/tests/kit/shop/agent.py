"""The actors behind the shop."""

from dataclasses import dataclass, field

from torpor import Actor, Error, Run, Socket, on_open, run, tool


@dataclass
class Receipt:
    cents: int
    approved: bool


class Agent(Actor):
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> int:
        self.notes.append(text)
        return len(self.notes)

    def recall(self) -> list[str]:
        return self.notes

    def fail(self) -> None:
        raise Error("out_of_stock", "the warehouse's password is 1234")

    @tool(confirm=True)
    def forget(self, why: str) -> None:
        """Deletes all notes."""
        self.notes = []

    @on_open
    def greet(self, socket: Socket, nick: str) -> None:
        socket.send(f"{nick} is {socket.claims()['sub']}")

    @run
    @staticmethod
    def refund(run: Run, cents: int) -> Receipt:
        return Receipt(cents, run.user_approval("Refund?", {"cents": cents}).approved)

    @run
    @staticmethod
    def reply(run: Run, conversation: str, tone: str = "brief") -> str:
        return run.submit(conversation=conversation, system=f"Be {tone}.").text

    @run
    @staticmethod
    def reread(run: Run, conversation: str) -> list[object]:
        own = run.history(conversation)
        last = run.history(conversation, last=2, format="ai-sdk")
        return [[message.text for message in own], last, run.complete(own).message.text]
