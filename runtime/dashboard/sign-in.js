// The page that asks for a token.

import { h } from "./dom.js";
import { field, input, valuesOf } from "./fields.js";
import { refresh } from "./live.js";
import { setToken } from "./session.js";
import { logo } from "./shell.js";
import { notice, prose } from "./widgets.js";

/** @param {Event} event */
function onsubmit(event) {
  event.preventDefault();
  setToken(valuesOf(/** @type {HTMLFormElement} */ (event.currentTarget)).token.trim());
  refresh();
}

/** @param {boolean} wasRefused */
export function signIn(wasRefused) {
  const hint =
    "The server's own is in the file `admin-token` of its data folder. `torpor tokens create` makes one for an app.";
  return h(
    "main.sign-in",
    h("div.logo", logo()),
    h(
      "form.card.sheet",
      { onsubmit },
      h("h1", "Sign in"),
      field("Token", input("token", { type: "password", required: true, pattern: "\\s*[!-~]+\\s*" }), prose(hint)),
      wasRefused && h("div", { role: "alert" }, notice("bad", "That token is wrong, has expired or was revoked.")),
      h("button.primary", "Sign in"),
    ),
    h("p.note", "The token stays in this tab, until you close it or sign out."),
  );
}
