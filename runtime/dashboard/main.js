// Finds out who is signed in, and keeps the page of the current address drawn.

import { appPath, get, items, list, Problem } from "./api.js";
import { appsPage } from "./apps.js";
import { clusterPage } from "./cluster.js";
import { clearToasts, closeDialogs, messageOf } from "./dialog.js";
import { h, render } from "./dom.js";
import { atLeast, shortId } from "./format.js";
import { listenForKeys } from "./keys.js";
import { keepDrawing, stopDrawing } from "./live.js";
import { mayOpen, SECTIONS } from "./pages.js";
import { changeUnlessItMovesTarget, watchPointer } from "./pointer.js";
import { pageHref, place } from "./router.js";
import { isServerAdmin, may, maySomewhere, onSignOut, setPrincipal } from "./session.js";
import { shell } from "./shell.js";
import { signIn } from "./sign-in.js";
import { entryName } from "./switches.js";
import { applyTheme } from "./theme.js";
import { card, empty, notice, prose } from "./widgets.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./shell.js").Frame} Frame */

const POLL_MS = 2000;
const FRAME_LIFETIME_MS = 6000;

const root = /** @type {HTMLElement} */ (document.getElementById("root"));

/** @type {Frame | null} */
let frame = null;
let frameReadAt = 0;
/**
 * The page that is on the screen.
 * @type {{path: string, content: Child, warning: Child, memory: Map<string, unknown>, isRefusal: boolean} | null}
 */
let shown = null;

/** @param {string | undefined} wanted The app of the address. @returns {Promise<Frame>} */
async function readFrame(wanted) {
  /** @type {Wire.Principal} */
  const me = await get("v1/me");
  setPrincipal(me);
  const ownApp = { name: me.app ?? "", version: 0, classes: {}, triggers: {}, streams: {}, tools: {} };
  /** @type {Wire.AppInfo[]} */
  const apps = maySomewhere("app.read") ? await items("v1/apps") : [ownApp];
  const app = apps.find(({ name }) => name === (wanted ?? frame?.app?.name)) ?? apps.at(0);
  // The count is an ornament, and its failure must not hide the page.
  const open =
    app &&
    maySomewhere("runs.read") &&
    (await list(`${appPath(app.name)}/approvals`, { for_user: "false" }).catch(() => null));
  /** @type {Wire.Settings | null} */
  const settings = app && may("app.read") ? await get(`${appPath(app.name)}/settings`).catch(() => null) : null;
  return {
    me,
    apps,
    app,
    approvals: open && open.items.length > 0 ? atLeast(open) : "",
    halted: settings?.halted ?? [],
  };
}

/** A halt explains why nothing moves, so each page of the app tells of it. @param {Frame | null} frame */
function haltNotice(frame) {
  if (!frame?.app || frame.halted.length === 0 || place().segments[1] !== frame.app.name) return null;
  const controls = h("a", { href: pageHref(frame.app.name, "controls") }, "Controls");
  const title = `Halted: ${frame.halted.map(entryName).join(", ")}`;
  return notice("bad", title, [
    "Its work waits, and calls to it are refused, until that is ended under ",
    controls,
    ".",
  ]);
}

/** @param {Frame} frame @param {Map<string, unknown>} memory @returns {Promise<Child>} */
async function readPage({ apps, app }, memory) {
  const { segments, query } = place();
  const [top, appName, sectionId, ...names] = segments;
  if (top === "cluster") {
    if (!isServerAdmin()) throw new Problem(403, "Only the server's own token can see the cluster.");
    return clusterPage();
  }
  if (top === "apps" && appName && appName !== app?.name) {
    throw new Problem(404, `There is no app \`${appName}\` that this token can see.`);
  }
  const first = SECTIONS.find(mayOpen);
  if (app && first && ((!top && apps.length === 1) || (top === "apps" && appName && !sectionId))) {
    location.replace(pageHref(app.name, first.id));
    return null;
  }
  if (!top || (top === "apps" && !sectionId)) return appsPage(apps);
  const section = SECTIONS.find(({ id }) => top === "apps" && id === sectionId);
  const page = section?.pages[names.length];
  if (!app || !section || !page) throw new Problem(404, "The dashboard has no page at this address.");
  if (!mayOpen(section)) throw new Problem(403, `This page needs the capability \`${section.needs}\`.`);
  return page({ app, names, query, memory });
}

/** @param {number} status @param {string} message */
function refusal(status, message) {
  const title = { 403: "This token may not see that", 404: "Not found" }[status] ?? "This page could not be read";
  return card(null, empty(title, prose(message), "alert"));
}

/** @param {string[]} segments */
function titleOf([top, app, sectionId, ...names]) {
  const section = top === "cluster" ? "Cluster" : SECTIONS.find(({ id }) => id === sectionId)?.title;
  const subject = sectionId === "runs" ? names.map(shortId) : names;
  return [subject.join("/"), section, app, "Torpor"].filter(Boolean).join(" · ");
}

/**
 * @param {string} path @param {{warning: Child, content: Child}} page @param {boolean} isLive
 * @param {boolean} [isHeld] Whether a newer page is being kept back.
 */
function paint(path, { warning, content }, isLive, isHeld) {
  const held =
    isHeld && h("div.held", { role: "status" }, "This page has changed. It updates when you point elsewhere.");
  const main = h("main", { key: path, tabindex: -1 }, warning, content, held);
  render(root, frame ? shell(frame, main, isLive) : main);
}

/** @type {import("./live.js").Draw} */
async function draw(isCurrent, isPoll) {
  const { segments } = place();
  const path = JSON.stringify(segments);
  const kept = shown?.path === path ? shown : null;
  if (isPoll && kept?.isRefusal) {
    // Asking again does not mend a refusal, and each denial goes in the audit chain. This only notices a revocation.
    await get("v1/me").catch(() => null);
    return POLL_MS;
  }
  const memory = kept?.memory ?? new Map();
  /** @type {Child} */
  let content;
  let outage = "";
  let isRefusal = false;
  root.ariaBusy = String(!kept);
  try {
    // A draw of the same page that is no poll follows an action, which can have changed the frame too.
    const isStale = Date.now() - frameReadAt > FRAME_LIFETIME_MS || (kept && !isPoll);
    if (!frame || isStale || segments[1] !== frame.app?.name) {
      const read = await readFrame(segments[1]);
      if (!isCurrent()) return null;
      [frame, frameReadAt] = [read, Date.now()];
    }
    content = await readPage(frame, memory);
  } catch (error) {
    if (!isCurrent()) return null;
    if (!(error instanceof Problem)) console.error(error);
    const status = error instanceof Problem ? error.status : 500;
    isRefusal = status >= 400 && status < 500 && status !== 429;
    outage = isRefusal ? "" : messageOf(error);
    content = isRefusal ? refusal(status, messageOf(error)) : kept?.content;
  }
  if (!isCurrent()) return null;

  const warning = [
    outage && h("div", { role: "alert" }, notice("warn", "Not up to date. Trying again…", prose(outage))),
    haltNotice(frame),
  ];
  const page = { path, content, warning, memory, isRefusal };
  const show = () => paint(path, page, !outage && !isRefusal);
  if (isPoll && kept && !isRefusal) {
    if (!changeUnlessItMovesTarget(show, () => paint(path, kept, false, true))) return POLL_MS;
  } else {
    show();
  }
  root.ariaBusy = "false";
  document.title = titleOf(segments);
  if (shown && !kept) {
    scrollTo(0, 0);
    root.querySelector("main")?.focus({ preventScroll: true });
  }
  shown = page;
  return POLL_MS;
}

/** Takes all that the session showed off the screen. @param {boolean} wasRefused */
function drawSignIn(wasRefused) {
  stopDrawing();
  closeDialogs();
  clearToasts();
  frame = shown = null;
  root.ariaBusy = "false";
  document.title = "Sign in · Torpor";
  render(root, signIn(wasRefused));
  root.querySelector("input")?.focus();
}

applyTheme();
onSignOut(drawSignIn);
// A dialog is about the page that it was opened on.
addEventListener("hashchange", closeDialogs);
watchPointer();
listenForKeys(() => frame?.app?.name);
keepDrawing(draw);
