// The settings that are sets of classes, actors or handlers: the kill switch, the pause, the halt, isolation and approval.

import { appPath, items, path, queryString, request } from "./api.js";
import { ask, tell } from "./dialog.js";
import { h } from "./dom.js";
import { checkbox, field, input, select } from "./fields.js";
import { may } from "./session.js";
import { badge, button, card, empty, prose, stacked, table } from "./widgets.js";

/** @typedef {keyof typeof SWITCHES} Switch */

const WHOLE_APP = "*";

/** An entry of a setting, as people read it. @param {string} entry */
export const entryName = (entry) => (entry === WHOLE_APP ? "the whole app" : entry);

const SWITCHES = {
  kill_switch: {
    title: "Kill switch",
    on: "New runs are denied, also the children of those under way.",
    off: "It no longer denies new runs.",
  },
  paused: {
    title: "Pause",
    on: "New runs are held. Those under way finish.",
    off: "The runs that are held go through policy again.",
  },
  halted: {
    title: "Halt",
    on: "All its work stops, and none is lost. Messages, alarms, triggers and runs wait, and calls are refused.",
    off: "The work that waited goes on.",
  },
  isolated: {
    title: "Isolation",
    on: "The actor takes nothing in, and reaches nothing outside.",
    off: "The actor takes calls and messages again.",
  },
  require_approval: {
    title: "Approval",
    on: "Each new run waits for a decision.",
    off: "New runs no longer wait for a decision.",
  },
};

/** Changes one entry, so that another operator's change of the same setting stands. @param {string} app @param {string} setting @param {string} entry */
export const entryPath = (app, setting, entry) => appPath(app) + path`/settings/${setting}/${entry}`;

/** @param {string} setting */
const cancelField = (setting) => setting === "kill_switch" && checkbox("cancel", "Also cancel its active runs");

/** @param {string} app @param {string} setting @param {string} entry @param {string | undefined} cancel */
const turnOn = (app, setting, entry, cancel) =>
  request("PUT", entryPath(app, setting, entry) + queryString({ cancel: Boolean(cancel) }));

/** How the sources of a control are worded, other than an entry of its own. @type {Record<string, string>} */
const SOURCES = {
  class: "its class",
  app: "the whole app",
  manifest: "the manifest",
  earlier_start: "an earlier start that awaits approval",
};

/** @param {Wire.Control[]} controls @param {Switch} setting @param {string} entry */
function sourcesOf(controls, setting, entry) {
  /** @param {string} target */
  const find = (target) => controls.find((control) => control.setting === setting && control.target === target);
  // The list has an actor only while some setting names it.
  return find(entry)?.sources ?? (find(entry.split("/")[0]) ? ["class"] : []);
}

/** What holds an entry on besides itself, in words; empty if nothing does. @param {string[]} sources */
const otherSources = (sources) =>
  new Intl.ListFormat("en").format(
    sources.filter((source) => source !== "setting").map((source) => SOURCES[source] ?? source),
  );

/** Whether a target is a class of the whole app, or an actor or a handler of a class. @param {string} target @param {string} whole */
const isPartOf = (target, whole) => target !== whole && (whole === WHOLE_APP || target.split("/")[0] === whole);

/**
 * What is in effect once an entry's own switch is off, as a sentence; empty if nothing is.
 * @param {Wire.Control[]} controls @param {Switch} setting @param {string} entry
 */
function whatStays(controls, setting, entry) {
  const { title } = SWITCHES[setting];
  const others = otherSources(sourcesOf(controls, setting, entry));
  if (others) return `${title} stays on for ${entryName(entry)}, because of ${others}.`;
  const members = controls.filter(
    (control) =>
      control.setting === setting &&
      isPartOf(control.target, entry) &&
      control.sources.some((source) => source !== "class" && source !== "app"),
  );
  return members.length > 0 ? `${title} stays on for ${members.map(({ target }) => target).join(", ")}.` : "";
}

/** @param {Switch} setting */
const toneOf = (setting) => (["kill_switch", "halted", "isolated"].includes(setting) ? "bad" : "warn");

/** @param {string} app @param {Switch} setting @param {string} entry */
function askToTurnOn(app, setting, entry) {
  const { title, on } = SWITCHES[setting];
  ask({
    title: `${title} for ${entryName(entry)}`,
    text: on,
    fields: () => cancelField(setting),
    confirm: "Turn on",
    danger: toneOf(setting) === "bad",
    action: ({ cancel }) => turnOn(app, setting, entry, cancel),
    done: `${title} is on for ${entryName(entry)}.`,
  });
}

/** @param {string} app @param {Wire.Control[]} controls @param {Switch} setting @param {string} entry */
function askToTurnOff(app, controls, setting, entry) {
  const { title, off } = SWITCHES[setting];
  const stays = whatStays(controls, setting, entry);
  ask({
    title: `${title} for ${entryName(entry)}`,
    text: stays ? `This turns off only its own switch. ${stays}` : off,
    confirm: "Turn off",
    action: async () => {
      await request("DELETE", entryPath(app, setting, entry));
      return whatStays(await items(`${appPath(app)}/controls`), setting, entry);
    },
    done: (left) => (left ? `Its own switch is off. ${left}` : `${title} is off for ${entryName(entry)}.`),
  });
}

/**
 * A switch that shows the state in effect, with whatever else holds it on.
 * @param {string} app @param {Wire.Control[]} controls @param {Switch} setting @param {string} entry
 */
export function toggle(app, controls, setting, entry) {
  const sources = sourcesOf(controls, setting, entry);
  const isOn = sources.length > 0;
  const isOwn = sources.includes("setting");
  const others = otherSources(sources);
  const note = others && `${isOwn ? "also by" : "by"} ${others}`;
  if (!may("settings.write")) return stacked(isOn ? badge("on", toneOf(setting)) : h("span.muted", "Off"), note);
  const label = `${SWITCHES[setting].title} for ${entryName(entry)}`;
  function onclick() {
    if (isOwn) askToTurnOff(app, controls, setting, entry);
    else if (isOn) tell(label, h("p", prose(`It is on because of ${others}, and cannot be turned off here.`)));
    else askToTurnOn(app, setting, entry);
  }
  const control = h("button.switch", {
    type: "button",
    role: "switch",
    class: `${toneOf(setting)}${isOn && !isOwn ? " inherited" : ""}`,
    "aria-checked": isOn,
    "aria-label": label,
    onclick,
  });
  return stacked(control, note);
}

/** @param {string} app @param {Wire.Control[]} controls @param {Switch[]} switches @returns {[string, (entry: string) => import("./dom.js").Child][]} */
const columns = (app, controls, switches) =>
  switches.map((setting) => [SWITCHES[setting].title, (entry) => toggle(app, controls, setting, entry)]);

/** @param {Wire.AppInfo} app @param {Wire.Control[]} controls */
export function classCard(app, controls) {
  // An entry outlives its class, and can still be taken out.
  const named = controls.map(({ target }) => target).filter((target) => target !== WHOLE_APP && !target.includes("/"));
  const classes = [...new Set([...Object.keys(app.classes), ...named])];
  return card(
    "Classes",
    table(
      classes,
      String,
      [
        ["Class", (name) => h("strong", name)],
        ...columns(app.name, controls, ["kill_switch", "paused", "halted", "require_approval"]),
      ],
      empty("This app has no classes"),
    ),
    [h("span.muted", "Halt the whole app"), toggle(app.name, controls, "halted", WHOLE_APP)],
  );
}

/** @param {Wire.AppInfo} app @param {Wire.Control[]} controls */
export function actorCard(app, controls) {
  /** @type {Switch[]} */
  const switches = ["kill_switch", "paused", "isolated"];
  const named = controls.filter(({ setting }) => switches.some((own) => own === setting)).map(({ target }) => target);
  const actors = [...new Set(named)].filter((target) => target.includes("/"));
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
      // The name goes as it was typed. The server refuses one that no actor has, and says which was probably meant.
      action: async (values) => {
        const entry = `${values.class}/${values.name}`;
        await turnOn(app.name, values.setting, entry, values.cancel);
        return `${SWITCHES[/** @type {Switch} */ (values.setting)].title} is on for ${entryName(entry)}.`;
      },
      done: (message) => message,
    });
  return card(
    "Single actors",
    table(
      actors.sort(),
      String,
      [["Actor", (name) => h("strong.name", name)], ...columns(app.name, controls, switches)],
      empty(
        "No actor is restricted",
        "One actor can be stopped, paused or isolated while its class goes on.",
        "actors",
      ),
    ),
    may("settings.write") && button("Restrict an actor", add, "small"),
  );
}
