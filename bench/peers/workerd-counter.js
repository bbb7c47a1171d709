// The counter example as a Durable Object, at /counter/{name}/{method}.
// The `jot` of the notes example is at /notebook/{name}/jot.
import { DurableObject } from "cloudflare:workers";

export class Counter extends DurableObject {
  fetch(request) {
    const { kv } = this.ctx.storage;
    let count = kv.get("count") ?? 0;
    // workerd holds the response until this write is on disk.
    if (request.url.endsWith("/increment")) kv.put("count", ++count);
    return Response.json(count);
  }
}

export class Notebook extends DurableObject {
  constructor(ctx, env) {
    super(ctx, env);
    ctx.storage.sql.exec(
      "CREATE TABLE IF NOT EXISTS jottings (id INTEGER PRIMARY KEY, text TEXT NOT NULL)",
    );
  }

  async fetch(request) {
    const { text } = await request.json();
    const { id } = this.ctx.storage.sql
      .exec("INSERT INTO jottings (text) VALUES (?) RETURNING id", text)
      .one();
    return Response.json(id);
  }
}

export default {
  fetch(request, env) {
    if (request.url.endsWith("/healthz")) return new Response();
    const objects = request.url.endsWith("/jot") ? env.NOTEBOOK : env.COUNTER;
    return objects.getByName(request.url.split("/").at(-2)).fetch(request);
  },
};
