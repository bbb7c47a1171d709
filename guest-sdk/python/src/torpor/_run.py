"""Runs: straight-line code that survives crashes."""

import functools
import inspect
import json
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NoReturn, TypedDict, Unpack, overload

from . import _activity, _chance, _faults, _host, _json, _models
from ._errors import Error
from ._json import ANY, T
from ._messages import ChatMessage, Prompt, ToolCall, ToolInfo
from ._models import Answer, Decision, Embeddings, ModelOptions, Reply, Usage, read_result
from ._scope import A, R, Scope
from ._shapes import hints_of
from ._slot import Slot
from ._time import Duration, optional_ms
from ._waits import Condition, Message, Met, RunHandle, wait


@dataclass(frozen=True)
class Step:
    """One attempt at a step's body."""

    id: str
    """The same in every attempt. Give it to other systems as an idempotency key."""
    attempt: int
    """Which of the step's `attempts` this is, from 1."""


class _StepOptions(TypedDict, total=False):
    attempts: int | None
    delay: Duration | None
    max_delay: Duration | None
    timeout: Duration | None
    at_most_once: bool
    arguments: object


def _encode_result(name: str, value: object, returns: Any) -> str:
    if inspect.iscoroutine(value):
        value.close()
        cause = f"the body of step `{name}` returned a coroutine"
        raise TypeError(f"{cause}; write it as an `async def`, and await the step")
    advice = ". Its type is the body's return hint, unless you pass `returns=TYPE`"
    return _json.encode_faithfully(value, returns, f"the result of step `{name}`", advice=advice)


def _decode_result(name: str, text: str, returns: Any) -> Any:
    """From the JSON even the first time, so that a replay gives the very same value."""
    return _json.decode(text, returns, f"the result of step `{name}`", permanent=True)


def _attempt(name: str, body: Callable[[Step], Any], attempt: Any, returns: Any) -> Any:
    """Executes a blocking step's body, and gives its outcome as the host takes it."""
    try:
        with _chance.within_step(), _activity.off_loop(), _activity.Activity(_activity.current):
            value = body(Step(attempt.id, attempt.number))
        text = _encode_result(name, value, returns)
    except BaseException as error:
        return _host.results.Err(_host.to_failure(_faults.explain(error)))
    return _host.results.Ok(text)


async def _overlapping_step(
    name: str, body: Callable[[Step], Any], returns: Any, arguments: str, options: dict[str, Any]
) -> Any:
    from ._aio import steps

    async def attempt(step_id: str, ordinal: int) -> str:
        return _encode_result(name, await body(Step(step_id, ordinal)), returns)

    text = await steps.perform(steps.Plan(name, attempt, arguments, **options))
    return _decode_result(name, text, returns)


class Run(Scope):
    """The current run.

    After a crash or a long wait the handler starts again from its first line, and each effect that
    was recorded returns its result at once. So outside its steps it must do the same every time.
    `random`, `uuid`, `secrets`, `time` and `datetime` do.
    """

    _is_run = True

    @property
    def id(self) -> str:
        """The run's id. While a fork replays what it inherited, that of the run it came from."""
        return str(json.loads(_host.context.info())["run"])

    def own(self, cls: type[A]) -> A:
        """A stand-in for the run's own actor, which is how a run reaches its state."""
        return self.actor(cls, self.name)

    @overload
    def step(
        self,
        name: str,
        body: Callable[[Step], Coroutine[Any, Any, R]],
        *,
        returns: type[R] = ...,
        **options: Unpack[_StepOptions],
    ) -> Coroutine[Any, Any, R]: ...
    @overload
    def step(
        self,
        name: str,
        body: Callable[[Step], R],
        *,
        returns: type[R] = ...,
        **options: Unpack[_StepOptions],
    ) -> R: ...
    def step(
        self,
        name: str,
        body: Callable[[Step], Any],
        *,
        returns: Any = ANY,
        attempts: int | None = None,
        delay: Duration | None = None,
        max_delay: Duration | None = None,
        timeout: Duration | None = None,
        at_most_once: bool = False,
        arguments: object = None,
    ) -> Any:
        """Runs `body` and records its result, which a replay returns.

        If a crash falls between the body and the record, the body runs again, unless it is to run
        `at_most_once`. Pass on what it makes through its result alone: a replay skips it.

        The result is read from its JSON as `returns`, by default the body's return hint. The body
        has `attempts` in all, each cut off after `timeout`; the wait between them doubles from
        `delay` to `max_delay`. `arguments` become part of the step's id.

        With an `async def` as its body the step is awaited, and overlaps with whatever else is.
        """
        if not callable(body):
            raise TypeError(
                f"the body of step `{name}` must be a function, as in `lambda step: ...`"
            )
        is_async = inspect.iscoroutinefunction(body)
        function = body.func if is_async and isinstance(body, functools.partial) else body
        if returns is ANY and (inspect.isfunction(function) or inspect.ismethod(function)):
            returns = hints_of(function).get("return", Any)
        options = {
            "attempts": attempts,
            "delay_ms": optional_ms(delay),
            "max_delay_ms": optional_ms(max_delay),
            "timeout_ms": optional_ms(timeout),
            "at_most_once": bool(at_most_once),
        }
        if is_async:
            return _overlapping_step(name, body, returns, _json.encode(arguments), options)
        state = _host.run.begin_step(name, _json.encode(arguments), _json.options(**options))
        while isinstance(state, _host.run.StepState_Execute):
            state = _host.run.end_step(_attempt(name, body, state.value, returns))
        _chance.reseed()
        if isinstance(state, _host.run.StepState_Failed):
            raise _host.from_failure(state.value)
        return _decode_result(name, state.value, returns)

    def check(self) -> None:
        """Raises if the run has been cancelled or is out of time. Call it in long work.

        Any effect raises in the same way. The run is told once, and can then clean up.
        """
        _host.run.check()

    def continue_as_new(self, arguments: Mapping[str, object] | None = None) -> NoReturn:
        """Ends this run, and starts its handler again with a fresh log, on the current code.

        The instance ends here, so no `finally` block runs.
        """
        _host.run.continue_as_new(_json.encode(dict(arguments or {})))
        raise Error("guest_error", "the host did not end the run")

    def sleep(self, duration: Duration) -> None:
        """Sleeps, across restarts."""
        wait([Condition.sleep(duration)])

    def sleep_until(self, at: datetime) -> None:
        """Sleeps until `at`."""
        wait([Condition.until(at)])

    def signal(self, name: str, kind: type[T] = ANY) -> T:
        """Waits for a signal, and returns its payload. One that came earlier has been kept."""
        return wait([Condition.signal(name)])[0].payload(kind)

    def signal_within(self, name: str, timeout: Duration, kind: type[T] = ANY) -> T | None:
        """As `signal`, with `None` after `timeout`."""
        met = self.any([Condition.signal(name)], timeout=timeout)
        return met.payload(kind) if met else None

    def any(
        self, conditions: Iterable[Condition], *, timeout: Duration | None = None
    ) -> Met | None:
        """Waits for the first of `conditions`; `None` after `timeout`. A replay picks the same."""
        return next(iter(wait(conditions, timeout)), None)

    def all(
        self, conditions: Iterable[Condition], *, timeout: Duration | None = None
    ) -> list[Met] | None:
        """Waits for all of `conditions`. After `timeout` it gives `None`, and takes no signal."""
        conditions = list(conditions)
        met = wait(conditions, timeout, every=True)
        return met if len(met) == len(conditions) else None

    def join_all(self, runs: Iterable[RunHandle[R]]) -> list[R]:
        """Waits for all of `runs`, and gives their results in order, or raises the first error."""
        runs = list(runs)
        endings = wait(map(Condition.ended, runs), every=True)
        return [met.output(run._returns) for met, run in zip(endings, runs, strict=True)]

    def receive(self, limit: int = 100, *, timeout: Duration | None = None) -> list[Message]:
        """Waits for up to `limit` messages; none after `timeout`. It is for `@run(inbox=True)`."""
        met = self.any([Condition.messages(limit)], timeout=timeout)
        return met.messages() if met else []

    def approval(
        self, reason: str, subject: object = None, *, timeout: Duration | None = None
    ) -> Decision:
        """Waits until someone approves or rejects `subject`. A time-out is a rejection."""
        text = _host.run.approval(reason, _json.encode(subject), optional_ms(timeout))
        decision: Decision = read_result(text, Decision)
        return decision

    def user_approval(
        self, reason: str, subject: object = None, *, timeout: Duration | None = None
    ) -> Decision:
        """As `approval`, but it asks the run's end user. If it has none, an operator is asked."""
        text = _host.run.user_approval(reason, _json.encode(subject), optional_ms(timeout))
        decision: Decision = read_result(text, Decision)
        return decision

    def slot(self, pool: str) -> Slot:
        """Waits for a slot of a resource pool, and holds it through a `with` or an `async with`."""
        return Slot(pool)

    def submit(
        self, prompt: Prompt = (), output: type[T] = ANY, **options: Unpack[ModelOptions]
    ) -> Answer[T]:
        """Calls the model, and the tools that it chooses, until it answers.

        With `output`, the answer is of that type. If it does not fit, or a `__post_init__` raises
        `ValueError`, the model is told why and answers again. A crash repeats no call that has
        ended. With a `conversation` that ends in the user's message, it needs no prompt.
        """
        return _models.submit(prompt, output, options)

    def complete(self, prompt: Prompt = (), **options: Unpack[ModelOptions]) -> Reply:
        """Calls the model once, for a loop of your own."""
        text = _host.agent.complete(_models.request(prompt, Any, options))
        reply: Reply = read_result(text, Reply)
        return reply

    @overload
    def history(self, conversation: str, *, last: int | None = None) -> list[ChatMessage]: ...
    @overload
    def history(
        self, conversation: str, *, last: int | None = None, format: Literal["ai-sdk", "ag-ui"]
    ) -> list[dict[str, Any]]: ...
    def history(
        self, conversation: str, *, last: int | None = None, format: str | None = None
    ) -> list[Any]:
        """The `last` messages of one of its actor's conversations, by default 100, oldest first.

        Their files have their bytes. With `format` they are the AI SDK's UI messages, or AG-UI's.
        """
        text = _host.chat.history(conversation, _json.options(last=last, format=format))
        messages: list[Any] = read_result(text, list[ChatMessage] if format is None else Any)
        return messages

    def call_tools(self, calls: Iterable[ToolCall]) -> list[ChatMessage]:
        """Makes calls at once, through the same checks as `submit`. Gives a message for each."""
        text = _host.agent.call_tools(_json.encode_for_model(list(calls)))
        messages: list[ChatMessage] = read_result(text, list[ChatMessage])
        return messages

    def list_tools(self, *, tools: Sequence[str] | None = None) -> list[ToolInfo]:
        """The tools that `call_tools` can call, those of MCP servers included; or those named."""
        text = _host.agent.list_tools(_json.options(tools=tools))
        listed: list[ToolInfo] = read_result(text, list[ToolInfo])
        return listed

    def read_file(self, artifact: str) -> bytes:
        """The bytes of a file that a message has as an artifact. It needs no step."""
        content: bytes = _host.agent.read_file(artifact)
        return content

    def embed(
        self,
        texts: Iterable[str],
        *,
        model: str | None = None,
        dimensions: int | None = None,
        purpose: Literal["document", "query"] | None = None,
    ) -> Embeddings:
        """Gives a vector for each text, by default from the class's first embedding model."""
        options = _json.options(model=model, dimensions=dimensions, purpose=purpose)
        return _models.embed(texts, options)

    def usage(self) -> Usage:
        """What this run has used so far."""
        usage: Usage = read_result(_host.agent.usage(), Usage)
        return usage
