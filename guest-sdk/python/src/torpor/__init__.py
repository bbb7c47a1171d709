"""Write Torpor's durable actors in Python.

from torpor import Actor

class Counter(Actor):
    count: int = 0

    def increment(self) -> int:
        self.count += 1
        return self.count
"""

from . import http
from ._actor import Actor
from ._context import Address, Context, Turn
from ._conversation import Conversation
from ._errors import DefinitionError, Error
from ._ledger import Fact, Ledger, Projection, fact
from ._marks import alarm, on_close, on_message, on_open, run, step, tool
from ._messages import ChatMessage, Part, Parts, Prompt, ToolCall, ToolInfo, parts
from ._models import Answer, Decision, Embeddings, ModelOptions, Reasoning, Reply, ToolChoice, Usage
from ._remote import Remote, SendOptions, StartOptions, Topic
from ._run import Run, Step
from ._scope import Scope, ToolContext
from ._sockets import Socket, Sockets
from ._sql import Sql, SqlBinding, SqlCursor, SqlValue
from ._storage import Alarm, Range, Storage
from ._time import Duration
from ._waits import Condition, Ending, Message, Met, RunHandle, TopicMessage
from ._web.context import Web, web
from ._web.responses import error_response
from ._web.types import Approval, IssuedToken, RunState, User
from ._work import Acquire, Attached, Commit, IntentId, Stream, Trigger

__all__ = [
    "Acquire",
    "Actor",
    "Address",
    "Alarm",
    "Answer",
    "Approval",
    "Attached",
    "ChatMessage",
    "Commit",
    "Condition",
    "Context",
    "Conversation",
    "Decision",
    "DefinitionError",
    "Duration",
    "Embeddings",
    "Ending",
    "Error",
    "Fact",
    "IntentId",
    "IssuedToken",
    "Ledger",
    "Message",
    "Met",
    "ModelOptions",
    "Part",
    "Parts",
    "Projection",
    "Prompt",
    "Range",
    "Reasoning",
    "Remote",
    "Reply",
    "Run",
    "RunHandle",
    "RunState",
    "Scope",
    "SendOptions",
    "Socket",
    "Sockets",
    "Sql",
    "SqlBinding",
    "SqlCursor",
    "SqlValue",
    "StartOptions",
    "Step",
    "Storage",
    "Stream",
    "ToolCall",
    "ToolChoice",
    "ToolContext",
    "ToolInfo",
    "Topic",
    "TopicMessage",
    "Trigger",
    "Turn",
    "Usage",
    "User",
    "Web",
    "alarm",
    "error_response",
    "fact",
    "http",
    "on_close",
    "on_message",
    "on_open",
    "parts",
    "run",
    "step",
    "tool",
    "web",
]
