// Routes that reach actors, runs, users and chats, behind middleware that makes each response anew.

import { Hono } from "hono";
import { errorResponse, type Web } from "torpor-sdk";
import { Desk } from "./desk.js";

export const reach = new Hono<{ Bindings: Web }>().basePath("/reach");

reach.onError(errorResponse);
reach.use(async (c, next) => {
  await next();
  c.header("x-middleware", "ran");
});

reach.post("/token", (c) => {
  const issued = c.env.issueToken({ subject: "ann", claims: { plan: "gold" }, lifetimeMs: 60_000 });
  c.header("set-cookie", issued.cookie ?? "");
  return c.json(issued);
});
reach.get("/me", (c) => c.json(c.env.requireUser()));
reach.post("/note", async (c) => {
  const text = await c.req.text();
  const count: number = c.env.actor(Desk, "a").note(text);
  c.env.send(Desk, "a").note(`${c.env.var("greeting")} ${text}`);
  return c.json(count);
});
reach.post("/runs", (c) => {
  const run = c.env.spawn(Desk, "a", { idempotencyKey: c.req.header("idempotency-key") }).ask("May I?");
  return c.json(run.id);
});
reach.post("/runs/to-the-end", (c) => {
  const run = c.env.spawn(Desk, "a").ask("May I?");
  while (c.env.approvals(run).length === 0) c.env.getRun(run, { waitMs: 5 });
  for (const { id } of c.env.approvals(run)) c.env.approve(id);
  const state = c.env.getRun(run, { waitMs: 20_000 });
  return c.json(state.status === "completed" ? `${state.output + 1n}` : state.status);
});
reach.get("/runs/:id", (c) => c.json(c.env.getRun(c.req.param("id")).status));
reach.get("/runs/:id/feed", (c) => c.env.handOverToFeed(c.req.param("id"), { format: "ag-ui", threadId: "t1" }));
reach.delete("/runs/:id", (c) => c.json(c.env.run(c.req.param("id")).cancel() ?? null));
reach.get("/approvals", (c) => c.json(c.env.approvals()));
reach.post("/approvals/:id/reject", (c) => c.json(c.env.reject(c.req.param("id"), "not today") ?? null));
reach.get("/socket", (c) => c.env.handOverToSocket(Desk, "a", { parameters: { nick: "ann" }, claims: { seat: 3 } }));
reach.all("/chat/*", (c) => c.env.chat(c.req.raw, Desk, c.env.requireUser().id, "reply", { input: { tone: "kind" } }));
reach.all("/library/*", (c) => c.env.chat(c.req.raw, Desk, c.env.requireUser().id, "replyWithLibrary"));
