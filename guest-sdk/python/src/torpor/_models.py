"""What is said to a model, and by it."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Generic, Literal, TypedDict

from . import _json
from ._json import T
from ._shapes import REST, shape_of
from ._time import Duration, optional_ms


@dataclass
class ToolCall:
    """A call that a model chose. Its arguments are as the model wrote them, so perhaps not JSON."""

    id: str
    name: str
    arguments: str
    _: KW_ONLY
    rest: dict[str, Any] = field(default_factory=dict, metadata={REST: True}, repr=False)
    """What the provider wants back unchanged."""


@dataclass
class ChatMessage:
    """One message of a conversation."""

    role: Literal["user", "assistant", "tool"]
    text: str = ""
    _: KW_ONLY
    tool_calls: list[ToolCall] = field(default_factory=list)
    """The tools that the model wants called."""
    tool_call_id: str | None = None
    """The call that a tool's message answers."""
    is_error: bool = False
    """Whether that call was refused or failed."""
    rest: dict[str, Any] = field(default_factory=dict, metadata={REST: True}, repr=False)
    """What the provider wants back unchanged."""


@dataclass(frozen=True, kw_only=True)
class Usage:
    """What was used. The cost is in billionths of a US dollar."""

    model_calls: int
    tool_calls: int
    tokens_in: int
    tokens_cached: int
    tokens_out: int
    cost_nanousd: int
    estimated: bool


@dataclass(frozen=True)
class Answer(Generic[T]):
    """What an agent came to."""

    text: str
    """The model's last text."""
    output: T
    """That text as the type that was asked for; otherwise `None`."""
    messages: list[ChatMessage]
    """Those that were added. Keep them in the actor, to go on in a later run."""
    usage: Usage


@dataclass(frozen=True)
class Reply:
    """What one call of a model gave. `stop` is `end`, `length` or `refusal`."""

    message: ChatMessage
    stop: str
    usage: Usage


@dataclass(frozen=True, kw_only=True)
class Decision:
    """The answer to a request for approval. `by` is `None` if the time-out came first."""

    approved: bool
    by: str | None
    comment: str


class ModelOptions(TypedDict, total=False):
    """How a model is asked."""

    system: str
    model: str
    """One of the class's `models`; by default the first."""
    tools: Sequence[str]
    """Offers only these of the class's tools, by their names in kebab-case; by default all."""
    max_tokens: int
    """Each call reserves this many tokens out."""
    temperature: float
    budget: Duration
    """Fails with `agent.aborted.budget_time` after this much working time."""


def request(prompt: str | Iterable[ChatMessage], output: Any, options: ModelOptions) -> str:
    members: dict[str, Any] = dict(options)
    return _json.options(
        messages=[ChatMessage("user", prompt)] if isinstance(prompt, str) else list(prompt),
        output=None if output is Any else shape_of(output).schema(),
        budget_ms=optional_ms(members.pop("budget", None)),
        **members,
    )
