// The settings that are sets of classes, actors or handlers: the kill switch, the pause, isolation and approval.

import { appPath, path, queryString, request } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { checkbox, field, input, select } from "./fields.js";
import { may } from "./session.js";
import { badge, button, card, empty, table } from "./widgets.js";

/** @typedef {keyof typeof SWITCHES} Switch */

const SWITCHES = {
  kill_switch: {
    title: "Kill switch",
    on: "New runs are denied, also the children of those under way.",
    off: "New runs are admitted again.",
  },
  paused: {
    title: "Pause",
    on: "New runs are held. Those under way finish.",
    off: "The runs that are held go through policy again.",
  },
  isolated: {
    title: "Isolation",
    on: "The actor takes nothing in, and reaches nothing outside.",
    off: "The actor takes calls and messages again.",
  },
  require_approval: {
    title: "Approval",
    on: "Each new run waits for a decision.",
    off: "New runs begin without a decision.",
  },
};

/** Changes one entry, so that another operator's change of the same setting stands. @param {string} app @param {string} setting @param {string} entry */
export const entryPath = (app, setting, entry) => appPath(app) + path`/settings/${setting}/${entry}`;

/** @param {string} setting */
const cancelField = (setting) =>
  setting === "kill_switch" && checkbox("cancel", "Also cancel the active runs that any kill switch covers");

/** @param {string} app @param {string} setting @param {string} entry @param {string | undefined} cancel */
const turnOn = (app, setting, entry, cancel) =>
  request("PUT", entryPath(app, setting, entry) + queryString({ cancel: Boolean(cancel) }));

/** @param {string} app @param {Wire.Settings} settings @param {Switch} setting @param {string} entry */
export function toggle(app, settings, setting, entry) {
  const isOn = settings[setting].includes(entry);
  const { title, on, off } = SWITCHES[setting];
  const tone = setting === "kill_switch" || setting === "isolated" ? "bad" : "warn";
  if (!may("settings.write")) return isOn ? badge("on", tone) : h("span.muted", "Off");
  const onclick = () =>
    ask({
      title: `${title} for ${entry}`,
      text: isOn ? off : on,
      fields: () => !isOn && cancelField(setting),
      confirm: isOn ? "Turn off" : "Turn on",
      danger: !isOn && tone === "bad",
      action: ({ cancel }) =>
        isOn ? request("DELETE", entryPath(app, setting, entry)) : turnOn(app, setting, entry, cancel),
      done: `${title} is ${isOn ? "off" : "on"} for ${entry}.`,
    });
  return h("button.switch", {
    type: "button",
    role: "switch",
    class: tone,
    "aria-checked": isOn,
    "aria-label": `${title} for ${entry}`,
    onclick,
  });
}

/** @param {string} app @param {Wire.Settings} settings @param {Switch[]} switches @returns {[string, (entry: string) => import("./dom.js").Child][]} */
const columns = (app, settings, switches) =>
  switches.map((setting) => [SWITCHES[setting].title, (entry) => toggle(app, settings, setting, entry)]);

/** @param {Wire.App} app @param {Wire.Settings} settings */
export function classCard(app, settings) {
  // An entry outlives its class, and can still be taken out.
  const named = [...settings.kill_switch, ...settings.paused, ...settings.require_approval].filter(
    (entry) => !entry.includes("/"),
  );
  const classes = [...new Set([...Object.keys(app.classes), ...named])];
  return card(
    "Classes",
    table(
      classes,
      String,
      [
        ["Class", (name) => h("strong", name)],
        ...columns(app.name, settings, ["kill_switch", "paused", "require_approval"]),
      ],
      empty("This app has no classes"),
    ),
  );
}

/** @param {Wire.App} app @param {Wire.Settings} settings */
export function actorCard(app, settings) {
  /** @type {Switch[]} */
  const switches = ["kill_switch", "paused", "isolated"];
  const actors = [...new Set(switches.flatMap((setting) => settings[setting]))].filter((entry) => entry.includes("/"));
  const add = () =>
    ask({
      title: "Restrict one actor",
      fields: ({ setting = switches[0] }) => [
        h(
          "div.pair",
          field("Class", select("class", Object.keys(app.classes))),
          field("Name", input("name", { required: true })),
        ),
        field(
          "Control",
          select(
            "setting",
            switches.map((id) => [id, SWITCHES[id].title]),
          ),
          SWITCHES[/** @type {Switch} */ (setting)].on,
        ),
        cancelField(setting),
      ],
      confirm: "Turn on",
      danger: true,
      action: (values) => turnOn(app.name, values.setting, `${values.class}/${values.name}`, values.cancel),
      done: "The actor is restricted.",
    });
  return card(
    "Single actors",
    table(
      actors.sort(),
      String,
      [["Actor", (name) => h("strong.name", name)], ...columns(app.name, settings, switches)],
      empty(
        "No actor is restricted",
        "One actor can be stopped, paused or isolated while its class goes on.",
        "actors",
      ),
    ),
    may("settings.write") && button("Restrict an actor", add, "small"),
  );
}
