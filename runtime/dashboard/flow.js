// The graph of a run that is a flow.

import { items, runPath } from "./api.js";
import { h } from "./dom.js";
import { elapsed, usd } from "./format.js";
import { graph } from "./graph.js";
import { hereWith } from "./router.js";
import { askToReplay, mayRerun } from "./run-actions.js";
import { badge, button, card, failure, runLink, toneOf } from "./widgets.js";

/** @param {string} app @param {Wire.RunInfo} run @param {string | undefined} chosenName */
export async function flowCard(app, run, chosenName) {
  /** @type {Wire.NodeInfo[]} */
  const nodes = await items(`${runPath(app, run.id)}/nodes`);
  const chosen = nodes.find(({ name }) => name === (chosenName ?? run.node));
  const picture = graph(
    "The flow's nodes",
    nodes.map(({ name, kind, state }) => ({
      id: name,
      title: name,
      detail: `${kind} · ${state}`,
      tone: state === "skipped" ? "idle skipped" : toneOf(state),
      href: hereWith({ node: name }),
      isChosen: name === chosen?.name,
    })),
    nodes.flatMap(({ name, after, state }) =>
      after.map((from) => ({ from, to: name, tone: state === "skipped" ? "idle skipped" : "idle" })),
    ),
  );
  return card(
    "Flow",
    [picture, chosen && nodeDetails(app, run, chosen)],
    h("span.note", "Choose a node for its details"),
  );
}

/** @param {string} app @param {Wire.RunInfo} run @param {Wire.NodeInfo} node */
const nodeDetails = (app, run, node) =>
  h(
    "footer.actions.chosen",
    h("strong", node.name),
    badge(node.state),
    node.started_at && h("span.muted", elapsed(node.started_at, node.ended_at ?? run.ended_at)),
    node.cost_usd > 0 && h("span.muted", usd(node.cost_usd)),
    node.run && h("span.muted", "Child ", runLink(app, node.run)),
    failure(node.error),
    run.outcome &&
      node.started_at &&
      mayRerun(run) &&
      button("Replay from here", () => askToReplay(app, run, node.name), "small"),
  );
