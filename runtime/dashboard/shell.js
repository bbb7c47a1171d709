// What surrounds every page: the navigation, the choice of app, and who is signed in.

import { h } from "./dom.js";
import { select, valueIn } from "./fields.js";
import { icon } from "./icons.js";
import { find, showKeys } from "./keys.js";
import { mayOpen, SECTIONS } from "./pages.js";
import { go, href, pageHref, place } from "./router.js";
import { isServerAdmin, signOut, token } from "./session.js";
import { toggleTheme } from "./theme.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./icons.js").Icon} Icon */
/** @typedef {{me: Wire.Principal, apps: Wire.AppInfo[], app: Wire.AppInfo | undefined, approvals: string, halted: string[]}} Frame */

export const logo = () => [h("img", { src: "dashboard/icon.svg", alt: "", width: 26, height: 26 }), "Torpor"];

/** Opens or closes the navigation of a narrow window. @param {boolean} [isOpen] */
function toggleMenu(isOpen) {
  const menu = document.querySelector(".menu");
  menu?.setAttribute("aria-expanded", String(isOpen ?? menu.getAttribute("aria-expanded") !== "true"));
}

/** @param {string} target @param {Icon} picture @param {Child} label @param {boolean} isCurrent */
const link = (target, picture, label, isCurrent) =>
  h("a", { href: target, "aria-current": isCurrent && "page", onclick: () => toggleMenu(false) }, icon(picture), label);

/** @param {string} label @param {Icon} picture @param {() => void} onclick */
const iconButton = (label, picture, onclick) =>
  h("button.bare", { type: "button", "aria-label": label, title: label, onclick }, icon(picture));

/** @param {Frame} frame */
function navigation({ app, approvals }) {
  const [top, appName, sectionId] = place().segments;
  const open = SECTIONS.filter(mayOpen);
  const groups = [...new Set(open.map(({ group }) => group))];
  return h(
    "nav",
    { "aria-label": "Pages" },
    app &&
      groups.map((group) => [
        h("h2", group),
        open
          .filter((section) => section.group === group)
          .map(({ id, icon, title }) => {
            const label = [title, id === "approvals" && approvals && h("span.count.warn", approvals)];
            return link(pageHref(app.name, id), icon, label, id === sectionId);
          }),
      ]),
    isServerAdmin() && [
      h("h2", "Server"),
      link(href(["apps"]), "apps", "Apps", top !== "cluster" && !appName),
      link(href(["cluster"]), "cluster", "Cluster", top === "cluster"),
    ],
  );
}

/** @param {Event} event */
function switchApp(event) {
  go(pageHref(valueIn(event), place().segments[2] ?? ""));
}

/** @param {Frame} frame @param {Child} main @param {boolean} isLive */
export function shell(frame, main, isLive) {
  const { me, apps, app } = frame;
  const roles = [...new Set(me.permits.map(({ role }) => role))].join(", ");
  const skip = () => document.querySelector("main")?.focus();
  return h(
    "div.shell",
    h("button.skip", { type: "button", onclick: skip }, "Skip to the page"),
    h(
      "aside",
      h(
        "div.brand",
        h("a.logo", { href: href([]) }, logo()),
        app && place().segments[1] && h("span.app.muted", `/ ${app.name}`),
        h("span.pulse", { class: isLive ? "good" : "idle" }, isLive ? "Live" : "Not live"),
        h(
          "button.bare.menu",
          { type: "button", "aria-label": "Menu", "aria-expanded": false, onclick: () => toggleMenu() },
          icon("menu"),
        ),
      ),
      h(
        "div.drawer",
        app &&
          select(
            "app",
            apps.map(({ name }) => name),
            { "aria-label": "App", value: app.name, onchange: switchApp },
          ),
        app &&
          h("button.find", { type: "button", onclick: () => find(app.name) }, icon("search"), "Find", h("kbd", "/")),
        navigation(frame),
        h(
          "footer",
          h("div.who", h("strong", me.principal), h("span.note", roles || "Whole server")),
          iconButton("Keyboard shortcuts", "keys", showKeys),
          iconButton("Switch between light and dark", "theme", toggleTheme),
          token() !== null && iconButton("Sign out", "leave", () => signOut(false)),
        ),
      ),
    ),
    main,
  );
}
