"""For an app's tests: a server of their own, with scripted models and a manual clock.

def test_it_waits_out_a_rate_limit(server: TestServer) -> None:
    server.model("main").script({"error": {"status": 429, "retry_after_ms": 20_000}}, "Hello.")
    run = server.start("assistant/ann", "chat", {"prompt": "Hi"})
    server.advance(20)
    assert run.result() == "Hello."

The fixtures are in `torpor.testing.plugin`. Without pytest, write `with serve() as server:`.
"""

from ._http import ServerError
from ._run import RunError, TestRun
from ._server import ScriptedModel, Serve, TestServer, serve
from ._types import Answer, Approval, ModelRequest, RunInfo, RunLimits, ServeOptions
from ._web import ChatAnswer, Confirmation, TestUser, WebResponse

__all__ = [
    "Answer",
    "Approval",
    "ChatAnswer",
    "Confirmation",
    "ModelRequest",
    "RunError",
    "RunInfo",
    "RunLimits",
    "ScriptedModel",
    "Serve",
    "ServeOptions",
    "ServerError",
    "TestRun",
    "TestServer",
    "TestUser",
    "WebResponse",
    "serve",
]
