// The audit chain, and the server's check of it.

import { appPath, get, list } from "./api.js";
import { act } from "./dialog.js";
import { h } from "./dom.js";
import { count } from "./format.js";
import { download, gist } from "./json.js";
import {
  badge,
  button,
  card,
  empty,
  facts,
  heading,
  notice,
  pager,
  prose,
  runLink,
  stacked,
  table,
  when,
} from "./widgets.js";

/** @type {import("./pages.js").Page} */
export async function auditPage({ app: { name: app }, query, memory }) {
  const url = `${appPath(app)}/audit`;
  // A check verifies up to 20,000 signatures, so it is not polled.
  const verify = async () => memory.set("check", await get(`${url}/check`));
  /** @type {[Wire.AuditEntryPage, Wire.AuditHead, unknown]} */
  const [page, head] = await Promise.all([
    list(url, { reverse: true, reveal: true, cursor: query.cursor }),
    get(`${url}/head`),
    memory.has("check") || verify(),
  ]);
  const actions = [
    button("Save the head", () => download(`${app}-head.json`, JSON.stringify(head))),
    button("Verify again", () => act("The chain was checked.", verify), "primary"),
  ];
  return [
    heading("Audit", { about: "Who did what. Each entry is signed, and holds the hash of the one before.", actions }),
    verdict(/** @type {Wire.AuditCheck} */ (memory.get("check"))),
    card(
      null,
      facts([
        ["Entries", count(head.seq)],
        ["Head", h("span.mono", head.hash)],
        ["Public key", h("span.mono", head.public_key)],
      ]),
    ),
    card(null, [
      table(
        page.items,
        ({ seq }) => seq,
        [
          ["No.", ({ seq }) => h("span.muted", seq), "tight"],
          ["Action", ({ action, principal }) => stacked(h("strong", action), `by ${principal}`), "tight"],
          ["Outcome", ({ outcome }) => badge(outcome)],
          ["Run", ({ details: { run } }) => typeof run === "string" && runLink(app, run), "minor"],
          ["Details", ({ details: { run: _, ...rest } }) => gist(rest), "wide"],
          ["When", ({ at }) => when(at), "number"],
        ],
        empty("No entries", "Deployments, decisions, denials and the ends of runs show here.", "shield"),
      ),
      pager(page),
    ]),
  ];
}

/** @param {Wire.AuditCheck} check */
function verdict({ from, to, fault }) {
  if (fault) return notice("bad", "The chain does not verify", prose(fault));
  const advice =
    "The server checked its own hashes and signatures. To check without trusting it, use `torpor audit verify` with a head that you saved.";
  return notice("good", `Entries ${count(from)} to ${count(to)} verify`, prose(advice));
}
