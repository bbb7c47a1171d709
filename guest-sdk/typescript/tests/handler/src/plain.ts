// Requests and responses, with no framework.

import { type Handler, TorporError } from "torpor-sdk";
import { Desk } from "./desk.js";

const encoder = new TextEncoder();
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

let served = 0;
let kept: Request | undefined;

export const plain: Record<string, Handler["fetch"]> = {
  async describe(request, web) {
    const { method, url, headers } = request;
    const from = web.clientAddress;
    return Response.json({ method, url, headers: Object.fromEntries(headers), body: await request.text(), from });
  },
  headers() {
    const headers = new Headers({ connection: "close", "content-length": "99", "x-name": "caf\xe9" });
    headers.append("set-cookie", "a=1");
    headers.append("set-cookie", "b=2");
    return new Response("héllo", { status: 201, headers });
  },
  empty: () => new Response(null, { status: 204 }),
  redirect: () => Response.redirect("https://example.com/", 307),
  blob: () => new Response(new Blob(["a", "b"], { type: "text/x-blob" })),
  large: () => new Response(new Uint8Array(5_000_000).fill(7)),
  echo: (request) => new Response(request.body),
  async form(request) {
    const file = (await request.formData()).get("file") as File;
    return new Response(`${file.name}: ${await file.text()}`);
  },
  proxy: (request, web) => fetch(new Request(`${web.var("upstream_url")}/in`, request)),
  served: () => Response.json(++served),
  keep(request) {
    kept = request;
    return new Response("kept");
  },
  "use-kept": async () => new Response(await kept?.text().catch(String)),
  endless(request, web, ctx) {
    const { promise: gone, resolve } = Promise.withResolvers();
    request.signal.addEventListener("abort", resolve);
    const desk = web.actor(Desk, "endless");
    ctx.waitUntil(gone.then(() => desk.note("aborted")));
    const pull = (controller: ReadableStreamDefaultController) =>
      sleep(2).then(() => controller.enqueue(encoder.encode("more\n")));
    return new Response(new ReadableStream({ pull, cancel: () => void desk.note("cancelled") }));
  },
  later(_request, web, { waitUntil }) {
    const note = async () => web.actor(Desk, "later").note(await (await fetch(web.var("upstream_url"))).text());
    waitUntil(Promise.reject(new Error("a failure in the background")));
    waitUntil(sleep(1).then(() => waitUntil(note())));
    return new Response("accepted");
  },
  broken() {
    async function* body() {
      yield "a start";
      await sleep(1);
      throw new Error("a secret of the stream");
    }
    return new Response(body() as unknown as BodyInit);
  },
  throws() {
    throw new Error("a secret of the handler");
  },
  rejects: () => Promise.reject(new TorporError("sold_out", "none are left")),
  "wrong-type": async () => "text" as unknown as Response,
  "never-answers": () => new Promise(() => {}),
  "throws-in-timer": () =>
    new Promise(() =>
      setTimeout(() => {
        throw new Error("a secret of the timer");
      }),
    ),
  "bad-header": () => new Response("", { headers: { "x-bad": "a\x01b" } }),
};
