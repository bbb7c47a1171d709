"""An ASGI function, in an app with no classes and no packages."""

import asyncio
import itertools
import json

from torpor import web

requests = itertools.count(1)


async def start(send, status=200, headers=()):
    await send({"type": "http.response.start", "status": status, "headers": headers})


async def write(send, body=b"", *, more=False):
    await send({"type": "http.response.body", "body": body, "more_body": more})


async def show_scope(scope, receive, send):
    shown = {**scope, "number": next(requests), "first": await receive()}
    body = json.dumps(shown, default=bytes.decode).encode()
    await start(send, 200, [(b"content-length", b"%d" % len(body)), (b"connection", b"close")])
    await write(send, body)
    assert await receive() == {"type": "http.disconnect"}


async def echo(scope, receive, send):
    await start(send)
    while (message := await receive())["type"] == "http.request":
        await write(send, message["body"], more=message["more_body"])


async def count_bytes(scope, receive, send):
    size = 0
    while (message := await receive())["type"] == "http.request":
        size += len(message["body"])
        if not message["more_body"]:
            await start(send)
            await write(send, b"%d" % size)


async def idle(scope, receive, send):
    await receive()
    await start(send)
    await write(send, b"waiting", more=True)
    print("idle got", (await receive())["type"])


async def leave_tasks(scope, receive, send):
    async def wait():
        try:
            await receive()
        finally:
            print("left task ended")

    task = asyncio.create_task(wait())
    await asyncio.sleep(0)
    await start(send)
    await write(send, b"%d" % task.done())


async def misuse(scope, receive, send):
    match scope["query_string"]:
        case b"body-first":
            await write(send)
        case b"status":
            await start(send, 70000)
        case b"header":
            await start(send, 200, [(b"x", b"a\r\nb")])
        case b"text-header":
            await start(send, 200, [(b"x", "text")])
        case b"user":
            web.require_user()
        case b"midway":
            await start(send)
            await write(send, b"half", more=True)
            raise ValueError("failed midway")
        case b"unfinished":
            await start(send)
            await write(send, b"half", more=True)
        case b"short":
            await start(send, 200, [(b"content-length", b"5")])
            await write(send, b"half")
        case b"long":
            await start(send, 200, [(b"content-length", b"3")])
            await write(send, b"half")


ROUTES = {
    "/echo": echo,
    "/count": count_bytes,
    "/idle": idle,
    "/leave": leave_tasks,
    "/misuse": misuse,
}


async def app(scope, receive, send):
    if scope["type"] == "lifespan" and web.var("start_up") == "failed":
        await receive()
        await send({"type": "lifespan.startup.failed", "message": "no database"})
    assert scope["type"] == "http"
    await ROUTES.get(scope["path"], show_scope)(scope, receive, send)
