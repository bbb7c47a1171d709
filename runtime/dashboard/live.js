// Repeats the drawing of the page while its tab is visible.

/**
 * Draws, unless `isCurrent` says that a later draw has begun. Returns the pause before the next, or null for none.
 * @typedef {(isCurrent: () => boolean, isPoll: boolean) => Promise<number | null>} Draw
 */

/** @type {Draw} */
let draw = async () => null;
let latest = 0;
let timer = 0;

/** @param {Draw} task */
export function keepDrawing(task) {
  draw = task;
  addEventListener("hashchange", refresh);
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  refresh();
}

/** Draws now, as after a change. */
export const refresh = () => cycle(false);

/** Stops polling, and disowns a draw that is under way. The next `refresh` begins again. */
export function stopDrawing() {
  clearTimeout(timer);
  latest++;
}

/** @param {boolean} isPoll */
async function cycle(isPoll) {
  clearTimeout(timer);
  const own = ++latest;
  const pauseMs = await draw(() => own === latest, isPoll);
  if (own === latest && pauseMs !== null && !document.hidden) timer = window.setTimeout(() => cycle(true), pauseMs);
}
