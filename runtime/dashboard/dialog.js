// Asking before an action, and telling how it went. A dialog is outside the page, so polling never touches it.

import { h, render } from "./dom.js";
import { valuesOf } from "./fields.js";
import { refresh } from "./live.js";
import { notice, prose } from "./widgets.js";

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

/** Does something that needs no confirmation. @param {string} done @param {() => Promise<unknown>} action */
export async function act(done, action) {
  try {
    await action();
    toast("good", done);
  } catch (error) {
    toast("bad", messageOf(error));
  }
  await refresh();
}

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
 * @typedef {object} Question
 * @property {string} title
 * @property {string} [text] What will follow.
 * @property {(values: Partial<Values>) => Child} [fields] They are drawn again at each change.
 * @property {string} confirm The button's label.
 * @property {boolean} [danger]
 * @property {(values: Values) => Promise<unknown>} action If it fails, the dialog stays, with the reason.
 * @property {string} [done] What to say afterwards.
 */

/** @param {Question} question */
export function ask({ title, text, fields, confirm, danger, action, done }) {
  const dialog = open();
  const state = { values: /** @type {Values} */ ({}), isBusy: false, error: "" };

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
      await action(state.values);
      dialog.close();
      if (done) toast("good", done);
      refresh();
    } catch (error) {
      Object.assign(state, { isBusy: false, error: messageOf(error) });
      if (dialog.open) draw();
      else toast("bad", state.error);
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
        fields?.(state.values),
        state.error && h("div", { role: "alert" }, notice("bad", prose(state.error))),
        h("footer.actions", buttons),
      ),
    );
  }

  draw();
  dialog.showModal();
}
