// A Hono app as its manual would have it, with nothing of Torpor's.

import { Hono } from "hono";
import { basicAuth } from "hono/basic-auth";
import { bodyLimit } from "hono/body-limit";
import { compress } from "hono/compress";
import { contextStorage, getContext } from "hono/context-storage";
import { getSignedCookie, setSignedCookie } from "hono/cookie";
import { cors } from "hono/cors";
import { etag } from "hono/etag";
import { html } from "hono/html";
import { HTTPException } from "hono/http-exception";
import { logger } from "hono/logger";
import { requestId } from "hono/request-id";
import { secureHeaders } from "hono/secure-headers";
import { streamSSE } from "hono/streaming";
import { timeout } from "hono/timeout";
import { timing } from "hono/timing";
import { validator } from "hono/validator";

const COOKIE_KEY = "a key for these tests";

export const hono = new Hono().basePath("/hono");

hono.use(logger(), requestId(), secureHeaders(), timing(), contextStorage(), cors({ origin: "https://shop.example" }));

hono.get("/posts/:id", etag(), (c) => c.json({ id: c.req.param("id"), tags: c.req.queries("tag") }));
hono.post(
  "/posts",
  bodyLimit({ maxSize: 100 }),
  validator("json", (value, c) => (typeof value.title === "string" ? value : c.text("no title", 400))),
  (c) => c.json(c.req.valid("json"), 201),
);
hono.get("/page", compress(), (c) => c.html(html`<p>${"<tea> ".repeat(500)}</p>`));
hono.get("/sign-in", async (c) => {
  await setSignedCookie(c, "who", "ann", COOKIE_KEY);
  return c.redirect("/hono/who");
});
hono.get("/who", async (c) => c.text(String(await getSignedCookie(c, COOKIE_KEY, "who"))));
hono.get("/admin", basicAuth({ username: "ann", password: "tea" }), (c) => c.text("welcome"));
hono.get("/id", async (c) => {
  await new Promise((resolve) => setTimeout(resolve, 1));
  return c.text(getContext().var.requestId);
});
hono.get("/events", (c) =>
  streamSSE(c, async (stream) => {
    for (const data of ["one", "two"]) {
      await stream.writeSSE({ data });
      await stream.sleep(1);
    }
  }),
);
hono.get("/slow", timeout(5), () => new Promise<Response>((_, reject) => setTimeout(reject, 600_000)));
hono.get("/teapot", () => {
  throw new HTTPException(418, { message: "short and stout" });
});
