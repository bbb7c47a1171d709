"""What a run can wait for: signals, time, messages and other runs."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, Literal

from . import _host, _json
from ._errors import Error, HostError
from ._json import ANY, T
from ._time import Duration, optional_ms, unix_ms, whole_ms


@dataclass(frozen=True)
class Ending(Generic[T]):
    """How a run or a stream ended.

    A run can have `timed_out`; a stream can be `detached` or `interrupted`. A stream that was
    stopped has an output if its handler returned one in time.
    """

    status: Literal["completed", "failed", "cancelled", "timed_out", "detached", "interrupted"]
    output: T | None
    error: Error | None


def read_ending(value: Any, returns: Any) -> Ending[Any]:
    """An error is permanent, since a retry of whoever waited would find the same."""
    if fault := value.get("error"):
        error = HostError(fault["code"], fault["message"], permanent=True)
        return Ending(value["status"], None, error)
    output = value.get("output")
    if output is not None or value["status"] == "completed":
        output = _json.convert(output, returns, "the output", permanent=True)
    return Ending(value["status"], output, None)


@dataclass(frozen=True)
class TopicMessage:
    """Where a message stands in its topic: the topic's name, and its number from 1."""

    name: str
    seq: int


def read_topic(value: Any) -> TopicMessage | None:
    return TopicMessage(value["name"], value["seq"]) if value else None


class Message:
    """A message that a run holds. One that is not settled by the next receive is rejected.

    It has the `name` that it was sent under, its `id` and `sender` if any, which `attempt` at it
    this is, and the `topic` that it came through.
    """

    def __init__(self, value: Any) -> None:
        self.name: str = value["name"]
        self.id: str | None = value.get("id")
        self.sender: str | None = value.get("sender")
        self.attempt: int = value["attempt"]
        self.topic = read_topic(value.get("topic"))
        self._seq, self._payload = value["seq"], value["payload"]

    def payload(self, kind: type[T] = ANY) -> T:
        """What it was sent with."""
        payload: T = _json.convert(self._payload, kind, "the message", permanent=True)
        return payload

    def acknowledge(self) -> None:
        """Takes it out of the inbox."""
        _host.run.settle_message(self._seq, None)

    def reject(self, error: Error) -> None:
        """Has it come again after a back-off, or with a permanent error makes it a dead letter."""
        _host.run.settle_message(self._seq, _host.to_failure(error))


class Condition:
    """Something that a run can wait for with `Run.any` or `Run.all`."""

    def __init__(self, **wire: object) -> None:
        self._wire = wire

    @staticmethod
    def signal(name: str) -> "Condition":
        """A signal of that name."""
        return Condition(signal=name)

    @staticmethod
    def ended(run: "RunHandle[Any]") -> "Condition":
        """The end of a run."""
        return Condition(run=run.id)

    @staticmethod
    def sleep(duration: Duration) -> "Condition":
        """That this long has passed."""
        return Condition(sleep_ms=whole_ms(duration))

    @staticmethod
    def until(at: datetime) -> "Condition":
        """That this time has come."""
        return Condition(until_ms=unix_ms(at))

    @staticmethod
    def messages(limit: int) -> "Condition":
        """A batch of up to `limit` messages. Only the run that drains the inbox gets any."""
        return Condition(messages=limit)


class Met:
    """A condition that has come to hold. `index` is its place among those waited for."""

    def __init__(self, index: int, value: Any) -> None:
        self.index, self._value = index, value

    def payload(self, kind: type[T] = ANY) -> T:
        """The payload of a signal."""
        payload: T = _json.convert(self._value, kind, "the payload", permanent=True)
        return payload

    def output(self, kind: type[T] = ANY) -> T:
        """The result of a run. If that did not complete, this raises its error."""
        ending: Any = read_ending(self._value, kind)
        if ending.error:
            raise ending.error
        output: T = ending.output
        return output

    def messages(self) -> list[Message]:
        """A batch of messages."""
        return [Message(each) for each in self._value]


def wait(
    conditions: Iterable[Condition], timeout: Duration | None = None, *, every: bool = False
) -> list[Met]:
    """Empty after the time-out."""
    wires = [condition._wire for condition in conditions]
    request = _json.options(conditions=wires, all=every, timeout_ms=optional_ms(timeout))
    return [Met(each["index"], each["value"]) for each in json.loads(_host.run.wait(request))]


class RunHandle(Generic[T]):
    """A run whose result is a `T`, with its `id`. Only another run can wait for it."""

    def __init__(self, id: str, returns: type[T] = ANY) -> None:
        self.id, self._returns = id, returns

    def signal(self, name: str, payload: object = None) -> None:
        """Sends it a signal."""
        _host.runs.signal(self.id, name, _json.encode(payload))

    def cancel(self) -> None:
        """Cancels it and its descendants."""
        _host.runs.cancel(self.id)

    def join(self) -> T:
        """Waits for its result, or raises its error."""
        return wait([Condition.ended(self)])[0].output(self._returns)

    def wait(self, timeout: Duration | None = None) -> Ending[T] | None:
        """Waits for its end, whichever that is. After `timeout` it gives `None`, and goes on."""
        for met in wait([Condition.ended(self)], timeout):
            return read_ending(met._value, self._returns)
        return None
