"""ASGI's lifespan protocol. It starts once in each instance, which then ends without notice."""

import asyncio
from typing import Any

from .. import _activity, _faults
from .._aio.lane import Lane
from .._aio.loop import run_handler
from .types import AsgiMessage


class Lifespan:
    """The app's start-up, and the tasks that this leaves, in a lane that outlives requests."""

    def __init__(self, app: Any) -> None:
        self.state: dict[str, Any] = {}
        """Each request gets a copy."""
        self.lane: Lane | None = None
        """`None` if the app does not speak the protocol."""
        self._app = app
        self._has_asked = False
        self._outcome: asyncio.Future[AsgiMessage | None]
        self._task: asyncio.Task[None]

    def start(self) -> None:
        """Raises if the app says that its start-up has failed."""
        outer = _activity.current
        activity = _activity.Activity(outer)
        _activity.current = activity
        try:
            run_handler(self._start())
        finally:
            if self.lane is None:
                activity.close_sources()
            _activity.current = outer

    async def _start(self) -> None:
        loop: Any = asyncio.get_running_loop()
        self._outcome = loop.create_future()
        self._task = loop.create_task(self._run())
        message = await self._outcome
        if message is None:
            return
        if message["type"] == "lifespan.startup.failed":
            raise RuntimeError(f"the ASGI app's start-up failed: {message.get('message', '')}")
        self.lane = loop.lane

    async def _run(self) -> None:
        versions = {"version": "3.0", "spec_version": "2.0"}
        scope = {"type": "lifespan", "asgi": versions, "state": self.state}
        try:
            await self._app(scope, self._receive, self._send)
        except Exception as error:
            # Before the start-up is complete, this is how an app declines the protocol.
            if self.lane:
                _faults.log(error)
        finally:
            if not self._outcome.done():
                self._outcome.set_result(None)

    async def _receive(self) -> AsgiMessage:
        if self._has_asked:
            # `lifespan.shutdown` never comes.
            await asyncio.Event().wait()
        self._has_asked = True
        return {"type": "lifespan.startup"}

    async def _send(self, message: AsgiMessage) -> None:
        kind = message["type"]
        if not kind.startswith("lifespan."):
            raise RuntimeError(f"the ASGI message {kind!r} is not of the lifespan protocol")
        if not self._outcome.done():
            self._outcome.set_result(message)
