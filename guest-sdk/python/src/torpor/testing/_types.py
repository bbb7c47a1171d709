"""The options of a test's server, and the JSON that it takes and gives."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, NotRequired, Required, TypeAlias, TypedDict


class Tokens(TypedDict, total=False):
    tokens_in: int
    """With the cached ones."""
    tokens_cached: int
    tokens_out: int


class ToolCall(TypedDict):
    name: str
    arguments: NotRequired[Any]
    """A string is sent as it is, and so need not be JSON."""


class ProviderError(TypedDict, total=False):
    status: Required[int]
    message: str
    code: str
    retry_after_ms: int


class FullAnswer(TypedDict, total=False):
    text: str
    tool_calls: Sequence[ToolCall]
    output: Any
    """A typed result, as the app's code is to get it."""
    vectors: Sequence[Sequence[float]]
    """For an embedding model: one for each text."""
    error: ProviderError
    usage: Tokens
    """By default 100 tokens in, none of them cached, and 40 out."""
    end: Literal["complete", "length", "disconnect", "hang"]
    """`length` is the cap on tokens. With the last two, only the first half of a stream comes."""
    when: str
    """Keeps it for a request in which some message has this text."""
    repeat: bool
    """Gives it to every request that has no other answer."""


Answer: TypeAlias = str | FullAnswer
"""What a model answers to one request, in that request's format. A string is its text."""


class Message(TypedDict):
    role: Literal["system", "user", "assistant", "tool"]
    text: str
    tool_calls: NotRequired[list[ToolCall]]
    is_error: NotRequired[bool]
    """Only Anthropic's and Gemini's formats mark a tool's error."""


class ModelRequest(TypedDict):
    """A request to a model. Only `body` differs between the formats."""

    url: str
    format: Literal["chat_completions", "responses", "anthropic", "gemini", "embeddings"]
    stream: bool
    messages: list[Message]
    """With the system prompt as the first. For embeddings, one for each text."""
    tools: list[str]
    """The names of the tools that it offers."""
    body: dict[str, Any]


class ServeOptions(TypedDict, total=False):
    app: str | Path
    """The app's folder, or a pack; by default the working folder, or pytest's root."""
    build: bool
    """`False` takes the app as it was last built."""
    vars: Mapping[str, str]
    """Values for the manifest's `[vars]`."""
    secrets: Mapping[str, str]
    """Values of secrets, by name."""
    clock: Literal["real", "manual"] | datetime
    """A manual clock moves only when told. It starts at the given time, or else at 2030-01-01."""
    models: Mapping[str, Sequence[Answer]]
    """The answers of the manifest's models, by name. With this option, even if it is empty, no
    request to any model is sent, and no other request leaves this machine."""


class RunLimits(TypedDict, total=False):
    """Limits for one run, below those of its class."""

    max_cost_usd: float | str
    max_tokens_in: int
    max_tokens_out: int
    max_tool_calls: int
    max_recursion_depth: int
    max_duration: str
    """As in `"30s"`."""


class Failure(TypedDict):
    code: str
    message: str


class Usage(TypedDict):
    model_calls: int
    tool_calls: int
    tokens_in: int
    tokens_cached: int
    tokens_out: int
    cost_nanousd: int
    estimated: bool


class RunInfo(TypedDict):
    """A run, as the API shows it. These are the members that tests use most."""

    id: str
    status: str
    output: Any
    error: Failure | None
    limit_hit: str | None
    """The limit that stopped it."""
    cost_usd: float
    """What it has cost, without its children."""
    usage: Usage
    attempt: int
    waiting_on: list[str]
    """As in `signal:NAME`, `run:ID` or `approval`."""
    wake_at: str | None
    """When its sleep, time-out or back-off ends."""
    ended_at: str | None
    approval: str | None
    """The id of the approval that it waits for."""
    continued_as: str | None
    """The id of the run as which it goes on."""


class Approval(TypedDict):
    id: str
    run: str
    """The id of the run that asks."""
    for_user: bool
    """Whether it asks the run's end user, and not an operator."""
    reason: str
    subject: Any
    deadline: str | None
