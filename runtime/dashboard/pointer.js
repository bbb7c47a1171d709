// Keeps a click from landing on something other than what it was aimed at.

/** Where the mouse or pen is, while it is over the window. @type {{x: number, y: number} | null} */
let position = null;

export function watchPointer() {
  addEventListener("pointermove", (event) => {
    position = event.pointerType === "touch" ? null : { x: event.clientX, y: event.clientY };
  });
  document.documentElement.addEventListener("pointerleave", () => {
    position = null;
  });
  addEventListener("click", onClick, { capture: true });
}

/** @param {MouseEvent} event */
function onClick(event) {
  if (!(event.target instanceof Element)) return;
  // When the dialog has gone, the pointer is over a part of the page that nobody aimed at.
  if (event.target.closest("dialog")) position = null;
  // The first click of a double click can put another button in the place of its own.
  if (event.detail > 1 && event.target.closest(":is(main, dialog) button")) {
    event.preventDefault();
    event.stopPropagation();
  }
}

/** The page's button that is under the pointer, or else the row there if that has buttons. */
function target() {
  const element = position && document.elementFromPoint(position.x, position.y);
  return element?.closest("main button, main :is(tr, article):has(button)") ?? null;
}

/**
 * Changes the page, and undoes that before it is painted if it moved or replaced what the pointer is on.
 * @param {() => void} change @param {() => void} undo
 * @returns {boolean} Whether the change stands.
 */
export function changeUnlessItMovesTarget(change, undo) {
  const aimedAt = target();
  if (!aimedAt) {
    change();
    return true;
  }
  const { top } = aimedAt.getBoundingClientRect();
  const scrolled = scrollY;
  change();
  if (target() === aimedAt && Math.abs(aimedAt.getBoundingClientRect().top - top) < 1) return true;
  undo();
  scrollTo(scrollX, scrolled);
  return false;
}
