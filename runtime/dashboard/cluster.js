// The nodes of the cluster, and who owns each shard.

import { get } from "./api.js";
import { h } from "./dom.js";
import { count, plural } from "./format.js";
import { badge, card, heading, notice, padded, stacked, table, tile, when } from "./widgets.js";

export async function clusterPage() {
  /** @type {Wire.ClusterInfo} */
  const { node: own, nodes, shards } = await get("v1/cluster");
  const unowned = shards.filter((owner) => owner === null).length;
  const isEmbedded = nodes.length === 1 && nodes[0].url === null;
  /** @param {string | null} owner */
  function swatch(owner) {
    const index = nodes.findIndex(({ id }) => id === owner);
    // The golden angle keeps neighbours' hues apart, however many there are.
    return { class: index < 0 ? "unowned" : null, style: { "--hue": 275 + index * 137.5 } };
  }
  return [
    heading("Cluster", {
      about: isEmbedded
        ? "This server is alone, on the embedded store. A cluster needs PostgreSQL."
        : "Each shard has one owner, which serves its actors and runs.",
    }),
    unowned > 0 &&
      notice("warn", `No owner for ${plural(unowned, "shard")}`, "Their actors and runs wait until a node takes them."),
    h(
      "div.tiles",
      tile("Nodes", count(nodes.length), `${nodes.filter(({ leaving }) => leaving).length} leaving`),
      tile("Shards owned", count(shards.length - unowned), `of ${shards.length}`),
    ),
    card(
      "Nodes",
      table(nodes, ({ id }) => id, [
        [
          "Node",
          ({ id }) =>
            h(
              "div.title",
              h("span.shard", swatch(id)),
              stacked(h("strong.name", id), id === own && "answers this page"),
            ),
        ],
        ["Status", ({ leaving }) => badge(leaving ? "leaving" : "serving")],
        ["Address", ({ url }) => h("span.mono", url ?? "–"), "minor"],
        ["Shards", (node) => count(node.shards), "number"],
        ["Started", ({ started_at }) => when(started_at), "number minor"],
        ["Lease ends", ({ expires_at }) => when(expires_at) ?? "–", "number minor"],
      ]),
    ),
    card(
      "Shards",
      padded(
        h(
          "div.shards",
          { role: "img", "aria-label": "The owner of each shard" },
          shards.map((owner, index) =>
            h("span.shard", { ...swatch(owner), title: `Shard ${index}: ${owner ?? "no owner"}` }),
          ),
        ),
      ),
    ),
  ];
}
