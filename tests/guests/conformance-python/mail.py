"""Calls, messages, topics and inbox runs."""

from dataclasses import field
from typing import Any

from torpor import Actor, Error, Run, run

from shelf import Item, Shelf
from worker import Worker


class Relay(Actor):
    notes: list[Any] = field(default_factory=list)

    def add_to(self, shelf: str, amount: int) -> int:
        return self.ctx.actor(Shelf, shelf).add(amount)

    def relabel(self, shelf: str, item: Item) -> Item:
        return self.ctx.actor(Shelf, shelf).echo_item(item, new_label="relayed")

    def forward(self, shelf: str, method: str, payload: Any) -> Any:
        return self.ctx.remote("shelf", shelf).call(method, payload)

    def refusal(self, shelf: str) -> str | None:
        try:
            self.ctx.actor(Shelf, shelf).write_then_refuse()
        except Error as error:
            return error.code
        return None

    def tell(self, to: str, text: str, id: str, delay_ms: int) -> None:
        self.ctx.send(Relay, to, id=id, delay=delay_ms / 1000).hear(text)

    def hear(self, text: str) -> None:
        ctx = self.ctx
        topic = f"{ctx.topic_message.name}#{ctx.topic_message.seq}" if ctx.topic_message else None
        self.notes.append(
            {"text": text, "sender": ctx.sender, "id": ctx.message_id, "topic": topic}
        )

    def heard(self) -> list[Any]:
        return self.notes

    def follow(self, topic: str) -> None:
        self.ctx.topic(topic).follow(self.hear)

    def unfollow(self, topic: str) -> None:
        self.ctx.topic(topic).unfollow()

    def emit(self, topic: str, text: str) -> None:
        self.ctx.topic(topic).emit({"text": text})

    def launch(self, worker: str) -> str:
        return self.ctx.spawn(Worker, worker, Worker.await_signal)().id

    def nudge(self, id: str, text: str) -> None:
        self.ctx.run(id).signal("go", text)


class Clerk(Actor):
    files: list[str] = field(default_factory=list)

    @run(inbox=True)
    @staticmethod
    def drain(run: Run) -> None:
        while batch := run.receive(10, timeout=0.2):
            for message in batch:
                if message.name == "junk":
                    message.reject(Error("unwanted", "no junk", permanent=True))
                else:
                    run.own(Clerk).file(f"{message.name}:{message.payload(str)}")
                    message.acknowledge()

    def file(self, text: str) -> None:
        self.files.append(text)

    def filed(self) -> list[str]:
        return self.files
