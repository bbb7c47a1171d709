// Draws a directed graph.

import { h } from "./dom.js";
import { cut } from "./format.js";
import { layOut, NODE_HEIGHT, NODE_WIDTH } from "./graph-layout.js";

/** @typedef {{id: string, title: string, detail: string, tone: string, href?: string, isChosen?: boolean}} GraphNode */
/** `lane` moves it down, clear of another edge between the same nodes. @typedef {{from: string, to: string, tone: string, lane?: number}} GraphEdge */

const MARGIN = 4;
/** A graph shrinks to fit down to this scale, and then scrolls. */
const MIN_SCALE = 0.8;

/** @param {GraphNode} node @param {import("./graph-layout.js").Spot} spot */
const drawNode = ({ id, title, detail, tone, href, isChosen }, { x, y }) =>
  h(
    href ? "a.node" : "g.node",
    {
      key: id,
      class: tone,
      href,
      "aria-label": `${title}: ${detail}`,
      "aria-current": isChosen,
      transform: `translate(${x} ${y - NODE_HEIGHT / 2})`,
    },
    h("title", `${title}\n${detail}`),
    h("rect", { width: NODE_WIDTH, height: NODE_HEIGHT, rx: 9 }),
    h("circle", { cx: 16, cy: 18, r: 4 }),
    h("text.strong", { x: 27, y: 22 }, cut(title, 15)),
    h("text.detail", { x: 12, y: 40 }, cut(detail, 22)),
  );

/** @param {GraphEdge} edge @param {{route: import("./graph-layout.js").Spot[], isBackward: boolean}} way */
function drawEdge({ tone, lane = 0 }, { route, isBackward }) {
  const shift = isBackward ? lane + 8 : lane;
  const points = route.map(({ x, y }) => ({ x, y: y + shift }));
  const [first, last] = [points[0], points[points.length - 1]];
  const curves = points.slice(1).map(({ x, y }, index) => {
    const start = points[index].x + NODE_WIDTH;
    const middle = (start + x) / 2;
    return `H${start}C${middle} ${points[index].y} ${middle - 6} ${y} ${x - 6} ${y}H${x}`;
  });
  const head = isBackward ? `M${first.x + NODE_WIDTH} ${first.y}l7 -4v8z` : `M${last.x} ${last.y}l-7 -4v8z`;
  return h(
    "g.edge",
    { class: tone },
    h("path", { d: `M${first.x + NODE_WIDTH} ${first.y}${curves.join("")}` }),
    h("path.head", { d: head }),
  );
}

/** @param {string} label @param {GraphNode[]} nodes At least one. @param {GraphEdge[]} edges */
export function graph(label, nodes, edges) {
  const ids = nodes.map(({ id }) => id);
  const drawn = edges.filter(({ from, to }) => from !== to && ids.includes(from) && ids.includes(to));
  const { spots, routes, width, height } = layOut(ids, drawn);
  const fullWidth = width + 2 * MARGIN;
  const viewBox = `${-MARGIN} ${-MARGIN} ${fullWidth} ${height + 2 * MARGIN}`;
  const style = { "max-width": `${fullWidth}px`, "min-width": `${fullWidth * MIN_SCALE}px` };
  return h(
    "div.graph",
    h(
      "svg",
      { viewBox, style, role: "group", "aria-label": label },
      h(
        "g",
        drawn.map((edge, index) => drawEdge(edge, routes[index])),
      ),
      nodes.map((node, index) => drawNode(node, spots[index])),
    ),
  );
}
