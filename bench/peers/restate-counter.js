// The counter example as a Restate virtual object.
import { handlers, object } from "@restatedev/restate-sdk";
import { serve } from "./restate-endpoint.js";

const read = async (ctx) => (await ctx.get("count")) ?? 0;

serve(
  object({
    name: "counter",
    handlers: {
      async increment(ctx) {
        const count = (await read(ctx)) + 1;
        ctx.set("count", count);
        return count;
      },
      get: handlers.object.shared(read),
    },
  }),
);
