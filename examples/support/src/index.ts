// The shop's routes. The host has verified any token before they run, and serves the page itself.

import { Hono } from "hono";
import { errorResponse, type Web } from "torpor-sdk";
import { Customer } from "./customer.js";

const app = new Hono<{ Bindings: Web }>();

app.post("/api/guest", (c) => c.json({ token: c.env.issueToken().token }));

// A customer's actor is named by the user's id, so no request can reach another's.
app.get("/api/account", (c) => c.json(c.env.actor(Customer, c.env.requireUser().id).account()));
app.all("/api/chat/*", (c) => c.env.chat(c.req.raw, Customer, c.env.requireUser().id, "reply"));

app.onError(errorResponse);

export default app;
