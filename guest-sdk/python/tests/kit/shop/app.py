"""A FastAPI app. Its first half knows nothing of Torpor, apart from where it keeps notes."""

import asyncio
import hashlib
import itertools
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Annotated

from fastapi import (
    BackgroundTasks,
    Depends,
    FastAPI,
    Form,
    HTTPException,
    Request,
    Response,
    UploadFile,
)
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field
from torpor import Error, User, http, web

from agent import Agent, Receipt

start_ups: list[None] = []


def note(text: str) -> None:
    web.actor(Agent, "notes").note(text)


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
    jobs: asyncio.Queue[tuple[int, asyncio.Future[int]]] = asyncio.Queue()

    async def work() -> None:
        await asyncio.sleep(0.01)
        while True:
            number, answer = await jobs.get()
            await asyncio.sleep(0.001)
            answer.set_result(number * 2)

    start_ups.append(None)
    async with asyncio.TaskGroup() as group:
        group.create_task(work())
        yield {"jobs": jobs, "greeting": web.var("greeting")}


app = FastAPI(lifespan=lifespan)
app.add_middleware(GZipMiddleware, minimum_size=100_000)


@app.middleware("http")
async def stamp(request: Request, call_next):
    response = await call_next(request)
    response.headers["x-stamp"] = request.method
    return response


class Item(BaseModel):
    name: str
    cents: int = Field(gt=0)


def session() -> Iterator[str]:
    yield "session"
    note("session closed")


@app.put("/items/{id}", status_code=201)
def put_item(id: int, item: Item, through: Annotated[str, Depends(session)], tag: str = ""):
    if id == 0:
        raise HTTPException(404, "no such item")
    return {"id": id, "item": item, "tag": tag, "through": through}


@app.get("/double/{number}")
async def double(number: int, request: Request):
    answer = asyncio.get_running_loop().create_future()
    request.state.jobs.put_nowait((number, answer))
    return [request.state.greeting, await answer, len(start_ups)]


@app.post("/upload")
async def upload(file: UploadFile, title: Annotated[str, Form()]):
    return [title, file.filename, hashlib.sha256(await file.read()).hexdigest()]


@app.get("/lines")
def lines(count: int):
    return StreamingResponse((f"{number}\n" for number in range(count)), media_type="text/plain")


@app.get("/forever")
def forever():
    async def ticks() -> AsyncIterator[str]:
        try:
            for number in itertools.count():
                yield f"data: {number}\n\n"
                await asyncio.sleep(0.01)
        finally:
            note("stream stopped")

    return StreamingResponse(ticks(), media_type="text/event-stream")


@app.post("/later")
def later(tasks: BackgroundTasks, response: Response):
    def once_released() -> None:
        while "release" not in web.actor(Agent, "notes").recall():
            asyncio.run(asyncio.sleep(0.01))
        note("background done")

    tasks.add_task(once_released)
    response.set_cookie("a", "1")
    response.set_cookie("b", "2")
    return "accepted"


@app.get("/fail/{how}")
def fail(how: str):
    match how:
        case "own":
            raise Error("too_late", "the shop is closed")
        case "method":
            web.actor(Agent, "notes").fail()
    raise KeyError("hidden cause")


@app.get("/outbound")
async def outbound():
    response = await http.get_async(web.var("site_url"), bearer="outbound")
    return response.text


SignedIn = Annotated[User, Depends(web.require_user)]


@dataclass
class Plan:
    plan: str = "free"


@app.post("/guest")
def guest(name: str):
    return web.issue_token(name, claims=Plan("trial"), lifetime=60)


@app.get("/me")
def me(user: SignedIn):
    return [user.id, user.claims_as(Plan).plan, user.expires_at, web.client_address]


@app.post("/notes")
def add_note(user: SignedIn, text: str) -> int:
    web.send(Agent, user.id).note(f"sent {text}")
    return web.actor(Agent, "notes").note(text)


@app.post("/refunds")
def start_refund(user: SignedIn, cents: int, key: str) -> str:
    return web.spawn(Agent, user.id, Agent.refund, idempotency_key=key)(cents).id


@app.get("/refunds/{id}")
def get_refund(id: str, wait: float = 0):
    state = web.get_run(web.run(id, Receipt), wait=wait)
    return [state.handler, state.status, state.output and state.output.approved]


@app.get("/refunds/{id}/feed")
def refund_feed(id: str) -> Response:
    return web.hand_over_to_feed(id, format="ag-ui", thread_id="t1", hide=["tools", "children"])


@app.get("/approvals")
def approvals(run: str | None = None):
    return web.approvals(run)


@app.post("/approvals/{id}")
def decide(id: str, approved: bool) -> None:
    if approved:
        web.approve(id)
    else:
        web.reject(id, "No.")


@app.get("/socket")
def socket(user: SignedIn) -> Response:
    return web.hand_over_to_socket(Agent, "room", {"nick": "Annie"})


@app.post("/api/chat")
@app.api_route("/api/chat/{rest:path}", methods=["GET", "POST", "DELETE"])
async def chat(request: Request, user: SignedIn) -> Response:
    return await web.chat(request, Agent, user.id, Agent.reply)


async def bare_chat(scope, receive, send) -> None:
    response = await web.chat(
        (scope, receive),
        Agent,
        web.require_user().id,
        Agent.reply,
        input={"tone": "formal"},
        start={"priority": 1, "max_duration": 60},
        hide=["reasoning"],
    )
    await response(scope, receive, send)


app.mount("/bare", bare_chat)
