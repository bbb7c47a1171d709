"""What the app's HTTP handler can reach."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal
from urllib.parse import quote

from .. import _host, _json
from .._errors import Error
from .._json import ANY, T
from .._remote import StartOptions, class_of, lower_start_options, run_of
from .._scope import AppScope
from .._time import Duration, optional_ms, whole_ms
from .._waits import RunHandle, read_ending
from .responses import respond
from .types import Approval, AsgiScope, IssuedToken, Receive, Request, RunState, User

if TYPE_CHECKING:
    from starlette.responses import Response  # type: ignore[import-not-found, unused-ignore]

    from .._actor import Actor


def _id_of(run: RunHandle[Any] | str) -> str:
    return run.id if isinstance(run, RunHandle) else run


def _names(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _hand_over(handover: str) -> "Response":
    return respond(200, [("torpor-handover", handover)])


async def _read_whole(request: Request | tuple[AsgiScope, Receive]) -> tuple[AsgiScope, bytes]:
    if not isinstance(request, tuple):
        return request.scope, await request.body()
    scope, receive = request
    chunks = []
    while (message := await receive())["type"] == "http.request":
        chunks.append(message.get("body", b""))
        if not message.get("more_body"):
            return scope, b"".join(chunks)
    raise Error("invalid_request", "the request's body broke off")


def _target(scope: AsgiScope) -> str:
    """The path and the query, as the client wrote them."""
    path = scope.get("raw_path") or quote(scope["path"]).encode()
    return b"?".join(filter(None, [path, scope["query_string"]])).decode(errors="replace")


class Web(AppScope):
    """The request that is being served, as `torpor.web`. Each call blocks until it is durable.

    It acts for the request's user, and reaches only that user's runs and approvals. It can reach
    any actor, so name a user's actor by `user.id`, and never by what the client sent.
    """

    @property
    def _info(self) -> Any:
        # Not cached, since an instance serves many requests.
        return json.loads(_host.context.info())

    @property
    def client_address(self) -> str:
        """The client's IP address."""
        return str(self._info["client_address"])

    @property
    def user(self) -> User | None:
        """The user whose token came with the request. The host has verified it."""
        text = _host.web.user()
        user: User | None = None if text is None else _json.decode(text, User, "the user")
        return user

    def require_user(self) -> User:
        """That user. Without one it raises `unauthorized`, which the client gets as a 401."""
        user = self.user
        if user is None:
            remedy = "sign in first, and send the token as `Authorization: Bearer TOKEN`"
            raise Error("unauthorized", remedy)
        return user

    def issue_token(
        self,
        subject: str | None = None,
        *,
        claims: object = None,
        lifetime: Duration | None = None,
        issuer: str | None = None,
    ) -> IssuedToken:
        """Signs a token: by default for a new user, and for 30 days.

        The manifest needs a table under `[users]` with `own = true`. Of several, name the `issuer`.
        """
        options = _json.options(
            subject=subject, claims=claims, lifetime_ms=optional_ms(lifetime), issuer=issuer
        )
        issued: IssuedToken = _json.decode(_host.web.issue_token(options), IssuedToken, "the token")
        return issued

    def get_run(self, run: RunHandle[T] | str, *, wait: Duration = 0) -> RunState[T]:
        """A run once it has ended, or as it is after `wait`."""
        info = json.loads(_host.web.get_run(_id_of(run), whole_ms(wait)))
        ending = read_ending(info, run._returns if isinstance(run, RunHandle) else ANY)
        return RunState(
            id=info["id"],
            class_name=info["class"],
            name=info["name"],
            handler=info["handler"],
            status=info["status"],
            output=ending.output,
            error=ending.error,
        )

    def approvals(self, run: RunHandle[Any] | str | None = None) -> list[Approval]:
        """Those that wait for the user: all, or one run's. A top run's include its children's."""
        text = _host.web.list_approvals(None if run is None else _id_of(run))
        approvals: list[Approval] = _json.decode(text, list[Approval], "the approvals")
        return approvals

    def approve(self, id: str, comment: str | None = None) -> None:
        """Approves one of those."""
        _host.web.decide_approval(id, True, comment)

    def reject(self, id: str, comment: str | None = None) -> None:
        """Rejects one of those."""
        _host.web.decide_approval(id, False, comment)

    def hand_over_to_socket(
        self,
        cls: "type[Actor] | str",
        name: str,
        parameters: object = None,
        *,
        claims: object = None,
    ) -> "Response":
        """The response that connects the client to an actor's WebSocket, and frees the instance.

        The actor's `@on_open` gets `parameters`, by name. The socket has `claims`, or the user's.
        """
        address = _host.types.Address(cls if isinstance(cls, str) else class_of(cls).name, name)
        arguments = _json.encode({} if parameters is None else parameters)
        vouched = None if claims is None else _json.encode(claims)
        return _hand_over(_host.web.hand_over_to_socket(address, arguments, vouched))

    def hand_over_to_feed(
        self,
        run: RunHandle[Any] | str,
        *,
        format: Literal["torpor", "ai-sdk", "ag-ui"] = "torpor",
        after: str | None = None,
        hide: Iterable[str] = (),
        thread_id: str | None = None,
        run_id: str | None = None,
    ) -> "Response":
        """The response that streams a run's feed, and frees the instance.

        It begins `after` a position, by default the request's `Last-Event-ID`. `hide` can have
        `text`, `reasoning`, `tools`, `children` and `model:NAME`. The two ids are for AG-UI.
        """
        hidden = ",".join(_names(hide)) or None
        options = _json.options(
            format=format, after=after, hide=hidden, thread_id=thread_id, run_id=run_id
        )
        return _hand_over(_host.web.hand_over_to_feed(_id_of(run), options))

    async def chat(
        self,
        request: Request | tuple[AsgiScope, Receive],
        cls: type["Actor"],
        name: str,
        handler: Callable[..., object],
        *,
        input: Mapping[str, object] | None = None,
        start: StartOptions | None = None,
        hide: Iterable[str] = (),
    ) -> "Response":
        """The response to any request of the AI SDK's `useChat`, or of an AG-UI client.

        The actor keeps the history. Each message starts one run of `handler`, which takes
        `conversation` and the arguments in `input`, once the messages before it have been answered.
        Without a framework, `request` is `(scope, receive)`.
        """
        address = _host.types.Address(class_of(cls).name, name)
        run = run_of(cls, handler).name
        limits = None if start is None else json.loads(lower_start_options(start))
        options = _json.options(input=input, start=limits, hide=_names(hide))
        scope, body = await _read_whole(request)
        text = body.decode(errors="replace")
        answer = _host.chat.serve(address, run, scope["method"], _target(scope), text, options)
        return respond(answer.status, answer.headers, answer.body)


web = Web()
