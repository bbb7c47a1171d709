import http2 from "node:http2";
import { createEndpointHandler } from "@restatedev/restate-sdk";

// The SDK calls this, and Node.js 20 lacks it.
Promise.withResolvers ??= () => {
  const resolvers = {};
  resolvers.promise = new Promise((resolve, reject) => {
    Object.assign(resolvers, { resolve, reject });
  });
  return resolvers;
};

/** Serves one Restate service on the loopback port named by the first argument. */
export function serve(service) {
  http2
    .createServer(createEndpointHandler({ services: [service] }))
    .listen(Number(process.argv[2]), "127.0.0.1");
}
