// Gives every page something to show.

import { eventually } from "./server.js";

const POOLS_AND_QUOTAS = `
[pools.gpu]
slots = 2

[quotas.daily]
period = "1d"
tokens_out = 50000

[actors.desk]
quotas = ["daily"]`;

/** What `/v1/cluster` answers while one of three nodes leaves. @returns {Wire.ClusterInfo} */
export function threeNodes() {
  const owners = ["north", "south", "north", "west", "south"];
  const shards = Array.from({ length: 256 }, (_, index) =>
    index % 64 === 63 ? null : owners[(index * index + (index >> 2)) % 5],
  );
  const nodes = ["north", "south", "west"].map((id) => ({
    id,
    url: `http://${id}.example:7420`,
    shards: shards.filter((owner) => owner === id).length,
    leaving: id === "west",
    started_at: new Date(Date.now() - 7_200_000).toISOString(),
    expires_at: new Date(Date.now() + 15_000).toISOString(),
  }));
  return { node: "north", nodes, shards };
}

/**
 * Starts a refund that is too large to be paid without a reviewer.
 * @param {import("./server.js").Server} server @param {string} desk @param {string} order
 */
export async function largeRefund(server, desk, order) {
  const { id } = await server.post(`refunds/actors/desk/${desk}/runs/refund`, {
    order,
    cents: 12_900,
    reason: "It came broken",
  });
  return server.runOnce("refunds", id, (run) => run.approval);
}

/** Returns the route of each page, by a name for it. @param {import("./server.js").Server} server @param {import("./mock.js").Mock} mock */
export async function setScene(server, mock) {
  const desk = "refunds/actors/desk/lisbon";
  await server.redeploy("refunds", (manifest) => manifest.replace("[actors.desk]", POOLS_AND_QUOTAS));
  await server.request("PATCH", "refunds/settings", { budget_ceiling_usd: 0.5, paused: ["desk/oslo"] });
  await server.post("refunds/pools/gpu/slots");
  await server.post(`${desk}/runs/refund?wait=60s`, { order: "A-1041", cents: 900, reason: "It never came" });
  mock.refused.add("/pay/refunds").add("/pay/charge");
  const failed = await server.post(`${desk}/runs/refund?wait=60s`, {
    order: "A-1042",
    cents: 2400,
    reason: "Wrong size",
  });
  await server.post("orders/actors/order/o-7/call/place", { cents: 4200 });
  await eventually(async () => (await server.get("orders/dead-intents")).items.length);
  mock.refused.clear();
  const gated = await largeRefund(server, "berlin", "A-1043");
  const unanswered = { cents: 1500, order: "A-1044", reason: "It is the wrong colour" };
  mock.script(JSON.stringify(unanswered), new Promise(() => {}));
  await server.post("refunds/sources/requested/fire", { data: unanswered });

  const prompt = mock.script(
    "Add 19 and 23, and remember the sum.",
    { add: { a: 19, b: 23 } },
    { remember: { note: "The sum is 42" } },
    "It is 42, and I have noted that.",
  );
  const agent = await server.post("assistant/actors/assistant/ann/runs/chat?wait=60s", { prompt });
  const parent = await server.post("pipeline/actors/worker/a/runs/fan-out?wait=60s", { children: 3 });

  await server.post("sessions/actors/session/s-1/call/open", { user: "ann" });
  await server.post("sessions/actors/session/s-1/call/set", { key: "cart", value: { items: ["kettle", "tea"] } });
  await server.post("chat/actors/room/lobby/call/say", { name: "ann", text: "Good morning" });
  await server.post("chat/actors/room/lobby/send/say", { name: "bob", text: "blah ".repeat(2000) });
  await eventually(async () => (await server.get("chat/dead-letters")).items.length);

  const sections = [
    "overview",
    "runs",
    "actors",
    "world",
    "approvals",
    "incidents",
    "controls",
    "deployments",
    "audit",
  ];
  return {
    apps: "apps",
    ...Object.fromEntries(sections.map((section) => [section, `apps/refunds/${section}`])),
    "overview-empty": "apps/sessions/overview?window=7d",
    "run-gated": `apps/refunds/runs/${gated.id}`,
    "run-failed": `apps/refunds/runs/${failed.id}`,
    "run-incidents": `apps/refunds/runs/${failed.id}?tab=incidents`,
    "run-causes": `apps/refunds/runs/${failed.id}?tab=causes`,
    "run-agent": `apps/assistant/runs/${agent.id}`,
    "run-result": `apps/assistant/runs/${agent.id}?tab=result`,
    "run-policy": `apps/assistant/runs/${agent.id}?tab=policy`,
    "run-everything": `apps/pipeline/runs/${parent.id}?show=all`,
    "run-children": `apps/pipeline/runs/${parent.id}?tab=children`,
    "actor-state": "apps/sessions/actors/session/s-1",
    "actor-runs": `apps/${desk}?tab=runs`,
    "actor-ledger": "apps/chat/actors/room/lobby?tab=ledger",
    "actor-inbox": "apps/chat/actors/room/lobby?tab=inbox",
    "actor-sockets": "apps/chat/actors/room/lobby?tab=sockets",
    "actor-logs": "apps/chat/actors/room/lobby?tab=logs",
    "actor-projections": "apps/orders/actors/order/o-7?tab=projections",
    "actor-triggers": "apps/orders/actors/order/o-7?tab=triggers",
    "dead-letters": "apps/chat/dead-letters",
    "dead-intents": "apps/orders/dead-letters",
    cluster: "cluster",
  };
}
