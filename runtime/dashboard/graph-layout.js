// Lays a directed graph out in layers from left to right. It may have cycles.

/** @typedef {{from: string, to: string}} Link */
/** A node, or the place where an edge crosses a layer. @typedef {{x: number, y: number, height: number, before: Spot[]}} Spot */

export const NODE_WIDTH = 158;
export const NODE_HEIGHT = 52;
const LAYER_GAP = 34;
const ROW_GAP = 14;
const CROSSING_HEIGHT = 4;

/** Puts each node after all that lead to it, ignoring the edges that close a cycle. @param {string[]} ids @param {Link[]} links */
function layersOf(ids, links) {
  /** @type {Map<string, string[]>} */
  const targets = new Map(ids.map((id) => [id, []]));
  for (const { from, to } of links) targets.get(from)?.push(to);
  /** @type {string[]} */
  const order = [];
  const seen = new Set();
  /** @param {string} id */
  function visit(id) {
    if (seen.has(id)) return;
    seen.add(id);
    targets.get(id)?.forEach(visit);
    order.unshift(id);
  }
  ids.forEach(visit);

  /** @type {Map<string, number>} */
  const layers = new Map();
  const settled = new Set();
  for (const id of order) {
    const layer = layers.get(id) ?? 0;
    layers.set(id, layer);
    settled.add(id);
    for (const to of targets.get(id) ?? []) {
      if (!settled.has(to)) layers.set(to, Math.max(layers.get(to) ?? 0, layer + 1));
    }
  }
  return layers;
}

/** Stacks a layer with each spot as near as it can be to those that lead to it. @param {Spot[]} spots */
function stack(spots) {
  /** @param {Spot} spot */
  const wish = ({ before }) => before.reduce((total, { y }) => total + y / before.length, 0);
  spots.sort((a, b) => wish(a) - wish(b));
  let bottom = -Infinity;
  for (const spot of spots) {
    spot.y = Math.max(wish(spot), bottom + ROW_GAP + spot.height / 2);
    bottom = spot.y + spot.height / 2;
  }
  const drift = spots.reduce((total, spot) => total + (spot.y - wish(spot)) / spots.length, 0);
  for (const spot of spots) spot.y -= drift;
}

/**
 * A spot's `x` is its left, and its `y` its middle. Each link's route has its spots from left to right.
 * @param {string[]} ids @param {Link[]} links Both ends of each must be among the ids.
 */
export function layOut(ids, links) {
  const layerOf = layersOf(ids, links);
  /** @type {Spot[][]} */
  const layers = Array.from({ length: Math.max(...layerOf.values()) + 1 }, () => []);
  /** @param {number} layer @param {number} height */
  function add(layer, height) {
    /** @type {Spot} */
    const spot = { x: layer * (NODE_WIDTH + LAYER_GAP), y: 0, height, before: [] };
    layers[layer].push(spot);
    return spot;
  }
  const spots = ids.map((id) => add(layerOf.get(id) ?? 0, NODE_HEIGHT));
  const routes = links.map(({ from, to }) => {
    const isBackward = (layerOf.get(from) ?? 0) > (layerOf.get(to) ?? 0);
    const [left, right] = isBackward ? [to, from] : [from, to];
    const route = [spots[ids.indexOf(left)]];
    for (let layer = (layerOf.get(left) ?? 0) + 1; layer < (layerOf.get(right) ?? 0); layer++) {
      route.push(add(layer, CROSSING_HEIGHT));
    }
    route.push(spots[ids.indexOf(right)]);
    for (let index = 1; index < route.length; index++) route[index].before.push(route[index - 1]);
    return { route, isBackward };
  });
  layers.forEach(stack);

  const all = layers.flat();
  const top = Math.min(...all.map(({ y, height }) => y - height / 2));
  for (const spot of all) spot.y -= top;
  const height = Math.max(...all.map(({ y, height }) => y + height / 2));
  return { spots, routes, width: layers.length * (NODE_WIDTH + LAYER_GAP) - LAYER_GAP, height };
}
