// The counter example as a Durable Object, at /counter/{name}/{method}.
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

export default {
  fetch(request, env) {
    if (request.url.endsWith("/healthz")) return new Response();
    return env.COUNTER.getByName(request.url.split("/").at(-2)).fetch(request);
  },
};
