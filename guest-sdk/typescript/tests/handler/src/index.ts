// A handler with three parts: plain functions, a Hono app, and routes that reach the rest of the app.

import type { Handler } from "torpor-sdk";
import { hono } from "./hono.js";
import { plain } from "./plain.js";
import { reach } from "./reach.js";

export default {
  fetch(request, web, ctx) {
    const [, part, name = ""] = new URL(request.url).pathname.split("/");
    if (part === "hono") return hono.fetch(request, web, ctx);
    if (part === "reach") return reach.fetch(request, web);
    return plain[name]?.(request, web, ctx) ?? new Response("no such case", { status: 404 });
  },
} satisfies Handler;
