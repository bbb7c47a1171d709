"""Uses the client that `torpor types` writes for a guest. Each ignored error must be one."""

import sys

from client import Client, ShelfActor, TorporError, WorkerActor

client, name = Client(), sys.argv[1]
shelf, worker = ShelfActor(client, name), WorkerActor(client, name)


def misuse() -> None:
    shelf.add(amount="2")  # type: ignore[arg-type]
    shelf.add()  # type: ignore[call-arg]
    shelf.echo_item(item={"label": "a", "size": "huge", "weights": [], "note": None})  # type: ignore[typeddict-item]
    worker.start_double(number=1).result().upper()  # type: ignore[attr-defined]


counts: list[int] = [shelf.add(amount=2, idempotency_key="once") for _ in range(2)]
assert counts == [2, 2] and shelf.get() == 2
item = shelf.echo_item(item={"label": "a", "size": "small", "weights": [1.5], "note": None})
assert item["label"].upper() == "A" and item["weights"][0] == 1.5
shelf.send_add(amount=1)
assert worker.start_double(number=21).result() + 1 == 43
doubling = worker.start_double(number=1)
[end] = doubling.feed()
assert end["status"] == "completed" and not list(doubling.feed(after=end["position"]))
try:
    shelf.write_then_refuse()
except TorporError as error:
    print(error.code)
