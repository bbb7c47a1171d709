// What `peers/workerd-counter.js` does: a handler that passes /counter/{name}/{method} to a durable counter.

import { actor, type Handler, type Integer } from "torpor-sdk";

@actor
export class Counter {
  count: Integer = 0;

  increment(): Integer {
    return ++this.count;
  }

  get(): Integer {
    return this.count;
  }
}

export default {
  fetch(request, web) {
    const counter = web.actor(Counter, request.url.split("/").at(-2) ?? "");
    return Response.json(request.url.endsWith("/increment") ? counter.increment() : counter.get());
  },
} satisfies Handler;
