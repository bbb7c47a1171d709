// An app's versions, and what the one being served holds.

import { appPath, items, list, path, post, request } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { deleteAppButton } from "./erase.js";
import { field, jsonArea, jsonText } from "./fields.js";
import { parseActor, words } from "./format.js";
import { inlineJson } from "./json.js";
import { pageHref } from "./router.js";
import { openRun } from "./run-actions.js";
import { may, maySomewhere } from "./session.js";
import { badge, button, card, empty, heading, pager, prose, runLink, stacked, table, when } from "./widgets.js";

/** @type {import("./pages.js").Page} */
export async function deploymentsPage({ app, query }) {
  /** @type {[Wire.VersionPage, Wire.SourceInfo[]]} */
  const [versions, sources] = await Promise.all([
    list(`${appPath(app.name)}/versions`, { limit: 10, cursor: query.cursor }),
    items(`${appPath(app.name)}/sources`),
  ]);
  return [
    heading("Deployments", {
      about: prose(`Version ${app.version} is being served. \`torpor deploy\` makes a new one.`),
      actions: [deleteAppButton(app.name)],
    }),
    card("Versions", [versionTable(app.name, versions.items), pager(versions)]),
    card(
      "Classes",
      table(
        Object.entries(app.classes),
        ([name]) => name,
        [
          ["Class", ([name]) => h("strong", name)],
          ["Run handlers", ([, { runs }]) => chips(runs)],
          ["Methods", ([, { methods }]) => chips(methods)],
          ["Tools", ([, { tools }]) => chips(tools), "minor"],
        ],
        empty("This app has no classes"),
      ),
    ),
    card("Sources", sourceTable(app.name, sources)),
  ];
}

/** @param {Record<string, Wire.Signature | Wire.ToolInfo>} signatures */
const chips = (signatures) =>
  h(
    "div.chips",
    Object.entries(signatures).map(([name, { description }]) => h("code", { title: description }, name)),
  );

/** @param {string} app @param {Wire.Version[]} versions */
function versionTable(app, versions) {
  /** @param {number} version */
  const serve = (version) =>
    ask({
      title: `Serve version ${version}`,
      text: "Each actor moves to it at its next turn. Runs stay on their own version, and no data is rolled back.",
      confirm: "Serve it",
      danger: true,
      action: () => post(`${appPath(app)}/rollback`, { version }),
      done: `Version ${version} is being served.`,
    });
  /** @param {Wire.Version} version */
  const components = ({ components }) =>
    Object.entries(components).map(([file, digest]) =>
      h("div", file, " ", h("code", { title: digest }, digest.slice(0, 12))),
    );
  return table(versions, ({ version }) => version, [
    ["Version", ({ version, current }) => h("div.title", h("strong", version), current && badge("serving"))],
    ["Components", components, "wide"],
    ["Deployed", ({ deployed_at }) => when(deployed_at)],
    [
      "",
      ({ version, current }) =>
        h(
          "div.actions",
          !current && may("deploy") && button("Serve this version", () => serve(version), "small"),
          maySomewhere("runs.read") && h("a.button.small", { href: pageHref(app, "runs", { version }) }, "Its runs"),
        ),
      "number",
    ],
  ]);
}

/** @param {string} app @param {Wire.SourceInfo[]} sources */
function sourceTable(app, sources) {
  /** @param {Wire.SourceInfo} source */
  function fireButton({ name, start, payload: own }) {
    const { class: className, name: handler } = parseActor(start);
    const fire = () =>
      ask({
        title: `Fire ${name}`,
        text: `This starts \`${start}\` now.`,
        fields: () =>
          field("Payload, as JSON", jsonArea("payload", own ?? {}), own !== null && "At first, the schedule's own."),
        confirm: "Fire",
        action: ({ payload }, key) => {
          // Without a body the server sends the schedule's own as it has it, where this text has 1 for 1.0.
          const body = own !== null && payload === jsonText(own) ? "" : payload;
          return openRun(app, request("POST", appPath(app) + path`/sources/${name}/fire`, body, key));
        },
      });
    return may("runs.start", { class: className, handler }) && button("Fire", fire, "small");
  }
  return table(
    sources,
    ({ name }) => name,
    [
      ["Source", ({ name, kind }) => stacked(h("strong", name), words(kind))],
      ["On", ({ on }) => h("code.plain", on), "minor"],
      ["Starts", ({ start, payload }) => stacked(start, payload !== null && inlineJson(payload))],
      ["Next", ({ next_at }) => when(next_at) ?? "–", "minor"],
      ["Last scheduled run", ({ last_run }) => runLink(app, last_run) ?? "–", "minor"],
      ["", fireButton, "number"],
    ],
    empty(
      "No sources",
      prose("Schedules, webhooks and subscriptions in `torpor.toml` start runs without a caller."),
      "clock",
    ),
  );
}
