"""Serves an ASGI app as the export `wasi:http/incoming-handler`, one request at a time."""

import asyncio
from typing import Any

from .. import _activity, _faults
from .connection import Connection, DisconnectedError
from .lifespan import Lifespan
from .responses import error_response, problem


def _is_disconnect(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(map(_is_disconnect, error.exceptions))
    # The second is what Starlette makes of it.
    return isinstance(error, DisconnectedError) or type(error).__name__ == "ClientDisconnect"


class Server:
    def __init__(self, app: Any) -> None:
        self._app = app
        self._lifespan: Lifespan | None = None
        """Set once a start-up has succeeded. Until then each request tries one."""

    def handle(self, request: Any, response_out: Any) -> None:
        """Returns once the app has. Tasks that the request has left are cancelled."""
        connection = Connection(request, response_out)
        try:
            _activity.call(self._serve, self._started(), connection)
        except BaseException as error:
            _activity.call(_answer_failure, connection, error)
        finally:
            connection.close()

    def _started(self) -> Lifespan:
        if self._lifespan is None:
            lifespan = Lifespan(self._app)
            lifespan.start()
            self._lifespan = lifespan
        return self._lifespan

    async def _serve(self, lifespan: Lifespan, connection: Connection) -> None:
        if lifespan.lane:
            loop: Any = asyncio.get_running_loop()
            # The loop runs the lanes of steps beside a handler's own.
            loop.lane.steps[lifespan.lane] = None
            # The start-up can have ended with a timer set that nothing polls yet.
            lifespan.lane.timers.arm()
        connection.scope["state"] = lifespan.state.copy()
        await self._app(connection.scope, connection.receive, connection.send)
        if connection.is_complete:
            return
        if connection.has_lost_client:
            raise DisconnectedError
        raise RuntimeError("the ASGI app returned before it had sent a whole response")


async def _answer_failure(connection: Connection, error: BaseException) -> None:
    """A response that has begun is left unfinished, and so the host cuts the connection."""
    is_clients_fault = _is_disconnect(error)
    if connection.has_started:
        if not is_clients_fault:
            _faults.log(error)
        return
    if is_clients_fault:
        response = problem(400, "invalid_request", "the request's body broke off")
    else:
        response = error_response(error)
    await response(connection.scope, connection.receive, connection.send)
