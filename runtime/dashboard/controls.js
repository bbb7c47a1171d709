// What an operator can change without a deployment.

import { appPath, get, items, request } from "./api.js";
import { position } from "./dark-launch.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { field, input, select } from "./fields.js";
import { count, NANOS_PER_USD, usd, words } from "./format.js";
import { may } from "./session.js";
import { actorCard, classCard, entryPath, toggle } from "./switches.js";
import { badge, button, card, empty, facts, heading, meter, stacked, table, when } from "./widgets.js";

/** @type {import("./pages.js").Page} */
export async function controlsPage({ app }) {
  const base = appPath(app.name);
  /** @type {[Wire.Settings, Wire.Control[], Wire.QuotaInfo[], Wire.Spending | null]} */
  const [settings, controls, quotas, spending] = await Promise.all([
    get(`${base}/settings`),
    items(`${base}/controls`),
    items(`${base}/quotas`),
    may("runs.read") ? get(`${base}/spending`) : null,
  ]);
  const about = may("settings.write")
    ? "A change holds at once, and goes in the audit chain."
    : "This token can read these, but not change them.";
  return [
    heading("Controls", { about }),
    h(
      "div.columns",
      h("div.stack", classCard(app, controls), actorCard(app, controls)),
      h("div.stack", budgetCard(app.name, settings, spending), quotas.length > 0 && quotaCard(quotas)),
    ),
    handlerCard(app, settings, controls),
  ];
}

/** @param {string} app @param {Wire.Settings} settings @param {Wire.Spending | null} spending */
function budgetCard(app, settings, spending) {
  const ceiling = settings.budget_ceiling_usd;
  return card(
    "Budgets and limits",
    facts([
      ["Ceiling", ceiling === null ? "None" : `${usd(ceiling)} a ${settings.billing_period}`],
      ["Spent", spending && [usd(spending.spent_usd), ceiling !== null && meter(spending.spent_usd, ceiling)]],
      ["Parallel runs", settings.max_parallel_runs === null ? "No limit" : `At most ${settings.max_parallel_runs}`],
      ["Approvals lapse", settings.approval_timeout ? `After ${settings.approval_timeout}` : "Never"],
      ["Runs are kept", settings.retention ? `For ${settings.retention}` : "For ever"],
    ]),
    may("settings.write") && button("Edit", () => askForBudgets(app, settings), "small"),
  );
}

/** @param {string} app @param {Wire.Settings} settings */
function askForBudgets(app, settings) {
  /** @param {string} name */
  const before = (name) => String(Reflect.get(settings, name) ?? "");
  /** @param {string} name @param {import("./dom.js").Props} props */
  const setting = (name, props) => input(name, { value: before(name), ...props });
  ask({
    title: "Budgets and limits",
    text: "Leave a field empty for no limit. The ceiling stops new runs, and the calls of active ones.",
    fields: () => [
      h(
        "div.pair",
        field("Ceiling, in dollars", setting("budget_ceiling_usd", { inputmode: "decimal" })),
        field("Billing period", select("billing_period", ["month", "week", "day"], { value: settings.billing_period })),
      ),
      field("Most parallel runs", setting("max_parallel_runs", { type: "number", min: 0 })),
      field(
        "Approval time-out",
        setting("approval_timeout", {}),
        "How long a start waits for a decision, as in 24h; m is minutes.",
      ),
      field(
        "Retention",
        setting("retention", {}),
        "As in 30d; m is minutes. Ended runs that are older are removed for good.",
      ),
    ],
    confirm: "Save",
    action: async (values) => {
      // Only what was edited is sent, so that another operator's change of the rest stands.
      const changes = Object.entries(values)
        .filter(([name, text]) => text !== before(name))
        .map(([name, text]) => [name, text && name === "max_parallel_runs" ? Number(text) : text.trim() || null]);
      const patch = Object.fromEntries(changes);
      const save = () => request("PATCH", `${appPath(app)}/settings`, JSON.stringify(patch));
      if (patch.retention) {
        confirmRetention(await get(`${appPath(app)}/prune`, { retention: patch.retention }), save);
        return "";
      }
      await save();
      return "Saved.";
    },
    done: (message) => message,
  });
}

/** @param {Wire.RetentionPreview} preview @param {() => Promise<unknown>} save */
function confirmRetention({ retention, cutoff, runs, dead_runs, versions, truncated }, save) {
  const atLeast = truncated ? "At least " : "";
  ask({
    title: `Keep ended runs for ${retention}`,
    text: "What is older is removed for good, now and from now on. A run takes its log, report, incidents and artifacts with it.",
    about: [
      ["Ended before", new Date(cutoff).toLocaleString()],
      ["Runs that go", [atLeast, count(runs), dead_runs > 0 && `, of which ${count(dead_runs)} dead`]],
      ["Versions that go", [atLeast, count(versions)]],
    ],
    confirm: "Save and remove",
    danger: true,
    action: save,
    done: `Saved. Ended runs are kept for ${retention}.`,
  });
}

/** @param {Wire.QuotaInfo[]} quotas */
const quotaCard = (quotas) =>
  card(
    "Quotas",
    table(quotas, ({ quota, unit }) => `${quota} ${unit}`, [
      ["Quota", ({ quota, unit }) => stacked(h("strong", quota), unit === "cost_nanousd" ? "Cost" : words(unit))],
      [
        "Used",
        ({ unit, used, allowed }) => {
          /** @param {number} amount */
          const show = (amount) => (unit === "cost_nanousd" ? usd(amount / NANOS_PER_USD) : count(amount));
          return [`${show(used)} of ${show(allowed)}`, meter(used, allowed)];
        },
      ],
      ["Resets", ({ resets_at }) => when(resets_at), "number"],
    ]),
  );

/** @param {Wire.AppInfo} app @param {Wire.Settings} settings @param {Wire.Control[]} controls */
function handlerCard(app, settings, controls) {
  const handlers = Object.entries(app.classes).flatMap(([name, { runs }]) =>
    Object.entries(runs).map(([handler, { description }]) => ({ entry: `${name}/${handler}`, handler, description })),
  );
  const percentages = new Map(Object.entries(settings.dark_launch));
  /** @param {string} handler */
  const darkLaunch = (handler) => {
    const percent = percentages.get(handler);
    if (percent === undefined) return h("span.muted", "Off");
    return stacked(
      position(handler) < percent ? badge("included", "good") : badge("excluded", "bad"),
      `at ${percent}%`,
    );
  };
  /** @param {string} handler */
  const change = (handler) =>
    button("Set", () => askForDarkLaunch(app.name, handler, percentages.get(handler)), "small");
  return card(
    "Handlers",
    table(
      handlers,
      ({ entry }) => entry,
      [
        [
          "Handler",
          ({ entry, description }) => stacked(h("strong", entry), h("span.minor", description.split("\n")[0])),
        ],
        ["Approval", ({ entry }) => toggle(app.name, controls, "require_approval", entry)],
        [
          "Dark launch",
          ({ handler }) => h("div.actions", darkLaunch(handler), may("settings.write") && change(handler)),
          "number",
        ],
      ],
      empty("This app has no run handlers"),
    ),
  );
}

/** @param {string} app @param {string} handler @param {number | undefined} percent */
function askForDarkLaunch(app, handler, percent) {
  const url = entryPath(app, "dark_launch", handler);
  ask({
    title: `Dark launch of ${handler}`,
    text: `Its position is ${position(handler)}. At a percentage above that, all of its starts are admitted; otherwise all are denied.`,
    fields: () =>
      field(
        "Percentage",
        input("percent", { type: "number", min: 0, max: 100, value: percent }),
        "Leave it empty to end the dark launch.",
      ),
    confirm: "Save",
    action: (values) => (values.percent ? request("PUT", url, String(Number(values.percent))) : request("DELETE", url)),
    done: "Saved.",
  });
}
