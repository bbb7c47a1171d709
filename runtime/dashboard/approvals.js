// Requests that wait for a person's decision.

import { appPath, list, path, post } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { field, input } from "./fields.js";
import { actorName, words } from "./format.js";
import { json } from "./json.js";
import { may } from "./session.js";
import {
  badge,
  button,
  card,
  chooser,
  empty,
  emptyPage,
  facts,
  heading,
  padded,
  pager,
  prose,
  runFacts,
  runLink,
  when,
} from "./widgets.js";

/** @type {[string, string][]} */
const VIEWS = [
  ["", "For operators"],
  ["users", "For end users"],
];

/** @type {import("./pages.js").Page} */
export async function approvalsPage({ app, query }) {
  const [view] = VIEWS.find(([id]) => id === query.asks) ?? VIEWS[0];
  /** @type {Wire.ApprovalPage} */
  const page = await list(`${appPath(app.name)}/approvals`, {
    for_user: String(view === "users"),
    cursor: query.cursor,
  });
  const advice = view
    ? "A tool that needs confirmation asks its run's end user."
    : "A flow's gate, a guardrail, or a handler that needs approval asks here.";
  return [
    heading("Approvals", { about: "Each run waits, at no cost, until someone decides or its deadline passes." }),
    chooser("tabs", "asks", view, VIEWS),
    page.items.map((approval) => approvalCard(app.name, approval)),
    page.items.length === 0 && card(null, emptyPage(page, empty("Nothing waits for a decision", advice, "check"))),
    pager(page),
  ];
}

/** @param {string} app @param {Wire.Approval} approval @param {"approve" | "reject"} verb */
function askToDecide(app, approval, verb) {
  ask({
    title: `${words(verb)} this request`,
    text: approval.for_user ? `${approval.reason} (You decide in the end user's place.)` : approval.reason,
    about: [...runFacts(approval, approval.run), ["Subject", json(approval.subject)]],
    fields: () =>
      field(
        "Comment",
        input("comment", { spellcheck: "true" }),
        "Optional. The run gets it, and the audit chain keeps it.",
      ),
    confirm: words(verb),
    danger: verb === "reject",
    action: ({ comment }) => post(appPath(app) + path`/approvals/${approval.id}/${verb}`, { comment }),
    done: verb === "approve" ? "Approved." : "Rejected.",
  });
}

/** @param {string} app @param {Wire.Approval} approval */
export function approvalCard(app, approval) {
  const decision = may("approvals.decide", approval)
    ? [
        button("Reject", () => askToDecide(app, approval, "reject"), "caution"),
        button("Approve", () => askToDecide(app, approval, "approve"), "primary"),
      ]
    : h("span.note", prose("Deciding needs `approvals.decide`"));
  return h(
    "article.card",
    { key: approval.id },
    h(
      "header",
      h(
        "div.title",
        badge(approval.kind, "warn"),
        approval.for_user && badge("asks_the_user"),
        h("h2", prose(approval.reason)),
      ),
      h("div.actions", decision),
    ),
    h(
      "div.request",
      padded(json(approval.subject)),
      facts([
        ["Run", [approval.handler, " ", runLink(app, approval.run)]],
        ["Actor", actorName(approval)],
        [approval.user ? "End user" : "Principal", approval.user ?? approval.principal],
        ["Asked", when(approval.requested_at)],
        ["Lapses", when(approval.deadline) ?? "never"],
      ]),
    ),
  );
}
