// Asking before an action, and telling how it went. A dialog is outside the page, so polling never touches it.

import { Problem } from "./api.js";
import { h, render } from "./dom.js";
import { valuesOf } from "./fields.js";
import { refresh } from "./live.js";
import { sessionSignal } from "./session.js";
import { facts, notice, prose } from "./widgets.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {Record<string, string>} Values */

const TOAST_MS = 5000;

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {"good" | "bad"} tone @param {string} text */
function toast(tone, text) {
  const element = document.createElement("div");
  render(element, notice(tone, prose(text)));
  document.getElementById("toasts")?.append(element);
  setTimeout(() => element.remove(), tone === "bad" ? 2 * TOAST_MS : TOAST_MS);
}

export const clearToasts = () => document.getElementById("toasts")?.replaceChildren();

export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.remove();
}

/**
 * Does something that needs no confirmation.
 * @template T
 * @param {string | ((result: T) => string)} done What to say afterwards.
 * @param {() => Promise<T>} action
 */
export async function act(done, action) {
  const session = sessionSignal();
  try {
    const result = await action();
    toast("good", typeof done === "string" ? done : done(result));
  } catch (error) {
    if (session.aborted) return;
    toast("bad", messageOf(error));
  }
  await refresh();
}

/** `crypto.randomUUID` is missing from a page that came over plain HTTP. */
const randomKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

function open() {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.setAttribute("aria-labelledby", "dialog-title");
  dialog.onclose = () => dialog.remove();
  return dialog;
}

/** @param {string} title @param {Child} body */
export function tell(title, body) {
  const dialog = open();
  const close = h("button", { type: "button", onclick: () => dialog.close() }, "Close");
  render(dialog, h("div.sheet", h("h2", { id: "dialog-title" }, title), body, h("footer.actions", close)));
  dialog.showModal();
}

/**
 * @template T
 * @typedef {object} Question
 * @property {string} title
 * @property {string} [text] What will follow.
 * @property {[string, Child][]} [about] What it acts on, so that a click on the wrong row is noticed.
 * @property {(values: Partial<Values>) => Child} [fields] They are drawn again at each change.
 * @property {string} confirm The button's label.
 * @property {boolean} [danger]
 * @property {(values: Values, idempotencyKey: string) => Promise<T>} action If it fails, the dialog stays, with the
 * reason. It must send the key with any request that would take effect twice if it were repeated.
 * @property {string | ((result: T) => string)} [done] What to say afterwards.
 */

/** @template T @param {Question<T>} question */
export function ask({ title, text, about, fields, confirm, danger, action, done }) {
  const dialog = open();
  const session = sessionSignal();
  const state = { values: /** @type {Values} */ ({}), isBusy: false, error: "" };
  let idempotencyKey = randomKey();
  /** Whether an attempt may have been carried out. From then on the key never changes. */
  let isInDoubt = false;

  /** Returns what to tell of a failed attempt. @param {unknown} error */
  function noteFailure(error) {
    if (!(error instanceof Problem)) return messageOf(error);
    isInDoubt ||= error.isInDoubt;
    // The server keeps a refusal under its key too, so a corrected request needs a new one.
    if (!isInDoubt) idempotencyKey = randomKey();
    if (error.code === "idempotency_mismatch") {
      return "The server got an earlier attempt, with other values. Go back, and see what that did.";
    }
    if (error.status === 0)
      return `${error.message} It may have been done. Pressing ${confirm} again cannot do it twice.`;
    return error.message;
  }

  /** @param {Event} event */
  function onchange(event) {
    state.values = valuesOf(/** @type {HTMLFormElement} */ (event.currentTarget));
    draw();
  }

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (state.isBusy) return;
    state.isBusy = true;
    onchange(event);
    try {
      const result = await action(state.values, idempotencyKey);
      if (session.aborted) return;
      dialog.close();
      const message = typeof done === "function" ? done(result) : done;
      if (message) toast("good", message);
      refresh();
    } catch (error) {
      if (session.aborted) return;
      if (!dialog.isConnected) return toast("bad", `${title}: ${messageOf(error)}`);
      Object.assign(state, { isBusy: false, error: noteFailure(error) });
      draw();
    }
  }

  function draw() {
    const buttons = [
      h("button", { type: "button", onclick: () => dialog.close() }, "Back"),
      h("button", { class: danger ? "danger" : "primary", "aria-disabled": state.isBusy }, confirm),
    ];
    render(
      dialog,
      h(
        "form.sheet",
        { onsubmit, onchange },
        h("h2", { id: "dialog-title" }, title),
        text && h("p.muted", prose(text)),
        about && facts(about),
        fields?.(state.values),
        state.error && h("div", { role: "alert" }, notice("bad", prose(state.error))),
        h("footer.actions", buttons),
      ),
    );
  }

  draw();
  dialog.showModal();
}
