// Line icons, each one path on a grid of 24.

import { h } from "./dom.js";

const RING = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18z";

const PATHS = {
  actors: "M12 3l8 4.5v9L12 21l-8-4.5v-9zM4 7.5l8 4.5 8-4.5M12 12v9",
  alert: "M12 4l9 16H3zM12 10v4M12 17v.1",
  apps: "M4 4h6v6H4zM14 4h6v6h-6zM4 14h6v6H4zM14 14h6v6h-6z",
  check: `${RING}M8 12.5l2.7 2.7L16 9.5`,
  chevron: "M9 6l6 6-6 6",
  clock: `${RING}M12 7v5l3 2`,
  cluster: "M4 4h16v6H4zM4 14h16v6H4zM8 7v.1M8 17v.1",
  controls: "M4 7h9M17 7h3M4 17h3M11 17h9M15 5a2 2 0 1 0 0 4 2 2 0 0 0 0-4zM9 15a2 2 0 1 0 0 4 2 2 0 0 0 0-4z",
  dot: "M12 9a3 3 0 1 0 0 6 3 3 0 0 0 0-6z",
  fork: "M7 4v16M17 4v3a5 5 0 0 1-5 5H7",
  inbox: "M3 13l3-8h12l3 8v6H3zM3 13h5l1.5 3h5l1.5-3h5",
  keys: "M3 6h18v12H3zM7 10v.1M12 10v.1M17 10v.1M8 14h8",
  layers: "M12 3l9 5-9 5-9-5zM3 12l9 5 9-5M3 16l9 5 9-5",
  leave: "M10 4H5v16h5M15 8l4 4-4 4M19 12H9",
  menu: "M4 6h16M4 12h16M4 18h16",
  model: "M12 3l2.2 6.8L21 12l-6.8 2.2L12 21l-2.2-6.8L3 12l6.8-2.2z",
  overview: "M3 12h4l3-8 4 16 3-8h4",
  play: `${RING}M10 8.5l5.5 3.5-5.5 3.5z`,
  search: "M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14zM16 16l4 4",
  shield: "M12 3l8 3v6c0 4.5-3.3 7.7-8 9-4.7-1.3-8-4.5-8-9V6zM9 12l2 2 4-4",
  step: "M5 12h14M13 6l6 6-6 6",
  theme: `${RING}M12 3v18M12 9l6-3.5M12 14l8.5-5M12 19l9-5.5`,
  tool: "M14 4a5 5 0 0 0-4 7l-6 6 3 3 6-6a5 5 0 0 0 7-5l-3 2-3-1-1-3z",
  world: `${RING}M3 12h18M12 3c4 5 4 13 0 18M12 3c-4 5-4 13 0 18`,
};

/** @typedef {keyof typeof PATHS} Icon */

/** @param {Icon} name */
export const icon = (name) =>
  h("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": true }, h("path", { d: PATHS[name] }));
