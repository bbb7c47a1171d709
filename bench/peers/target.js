// What steps and triggers request, on the loopback port named by the first argument. `/count` says what came.
import http from "node:http";

let requests = 0;
const keys = new Set();

http
  .createServer({ keepAliveTimeout: 60_000 }, (request, response) => {
    if (request.url === "/count") {
      response.end(JSON.stringify({ requests, keys: keys.size }));
      return;
    }
    requests += 1;
    keys.add(request.headers["idempotency-key"]);
    response.end("ok");
  })
  .listen(Number(process.argv[2]), "127.0.0.1");
