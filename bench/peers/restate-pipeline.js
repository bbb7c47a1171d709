// The pipeline example's `steps` and `fetch` as a Restate service.
import http from "node:http";
import { service } from "@restatedev/restate-sdk";
import { serve } from "./restate-endpoint.js";

// A kept-alive `node:http` request costs less than `fetch`.
const agent = new http.Agent({ keepAlive: true });

const get = (url, key) =>
  new Promise((resolve, reject) => {
    const answered = (response) => {
      const status = response.statusCode;
      response.on("end", () => (status === 200 ? resolve(status) : reject(new Error(`${status}`))));
      response.on("error", reject).resume();
    };
    http.get(url, { agent, headers: { "Idempotency-Key": key } }, answered).on("error", reject);
  });

serve(
  service({
    name: "worker",
    handlers: {
      async steps(ctx, { steps }) {
        let done = 0;
        for (let step = 0; step < steps; step++) {
          done = await ctx.run("count", () => done + 1);
        }
        return done;
      },
      async fetch(ctx, { count }) {
        const run = ctx.request().id;
        for (let page = 0; page < count; page++) {
          await ctx.run("get", () => get(`${process.env.TARGET_URL}/${page}`, `${run}-${page}`));
        }
        return count;
      },
    },
  }),
);
