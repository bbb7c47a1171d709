// Reads a run's log, and gathers its entries into the steps that a person thinks of.

import { get, runPath } from "./api.js";
import { shortId, sum, words } from "./format.js";
import { isRequestOrModelCall, overlappingStepMeaning, requestMeaning } from "./run-requests.js";

/** A payload's shape depends on the entry's kind, and on the guest. @typedef {Wire.LogEntry & {payload: any}} LogEntry */

/**
 * @typedef {object} Meaning
 * @property {string} kind
 * @property {string} title
 * @property {string} [summary]
 * @property {import("./icons.js").Icon} [icon]
 * @property {import("./widgets.js").Tone} [tone]
 * @property {boolean} [isOpen] Whether it has yet to end.
 * @property {boolean} [isDetail] Whether it is the runtime's bookkeeping.
 * @property {number} [lengthMs] Where that is not the time since the entry before its first.
 * @property {string} [child]
 * @property {import("./run-requests.js").Said[]} [messages] What a model was newly sent, and its answer.
 */
/** @typedef {Meaning & {entries: LogEntry[], startMs: number, endMs: number, nanos: number}} Step */

export const ENTRIES_AT_ONCE = 500;

/**
 * The log's last entries. A log only grows, so each is fetched once.
 * @param {string} app @param {Wire.RunInfo} run @param {import("./pages.js").Visit} visit
 */
export async function readLog(app, run, { query, memory }) {
  const wanted = Math.max(ENTRIES_AT_ONCE, Math.floor(Number(query.entries)) || 0);
  const from = Math.max(0, run.last_seq + 1 - wanted);
  const known = /** @type {LogEntry[]} */ (memory.get("log") ?? []);
  let log = known[0]?.seq <= from ? known.filter(({ seq }) => seq >= from) : [];
  while (from + log.length <= run.last_seq) {
    const next = from + log.length;
    /** @type {Wire.LogEntryPage} */
    const page = await get(`${runPath(app, run.id)}/log`, {
      from: next,
      limit: Math.min(1000, run.last_seq + 1 - next),
    });
    if (!page.items.length) break;
    log = log.concat(page.items);
  }
  memory.set("log", log);
  return log;
}

/** The kinds of the effects that only begin something, whose end follows in later entries. */
const OVERLAPPING = ["request", "async-step"];

/** @param {LogEntry[] | undefined} group */
const isRequest = (group) => group?.[0].payload.effect.kind === "request";

/** Joins the entries of one effect, of one approval, and of the several effects of one tool call. @param {LogEntry[]} log */
function gather(log) {
  /** @type {LogEntry[][]} */
  const groups = [];
  /** @type {Map<string, LogEntry[]>} */
  const open = new Map();
  /** @param {string} key @param {LogEntry} entry */
  function join(key, entry) {
    const group = open.get(key) ?? [];
    if (!group.length) groups.push(group);
    group.push(entry);
    open.set(key, group);
    return group;
  }

  let lastCall = "";
  for (const entry of log) {
    const { kind, payload, seq } = entry;
    // The call that follows shows the same among its messages.
    if (kind === "tool.results") continue;
    if (kind.startsWith("approval.")) {
      join(`approval ${payload.approval ?? seq}`, entry);
    } else if (payload.effect === undefined) {
      groups.push([entry]);
      // A new run numbers its effects from where it takes over.
      if (kind === "run.forked") open.clear();
    } else if (kind === "model.called" && !isRequest(open.get(`effect ${payload.effect}`))) {
      // A step or a tool can make several calls, so each is a row of its own.
      open.delete("model");
      join("model", entry);
    } else if (kind === "usage" && open.get("model")?.at(-1)?.seq === seq - 1) {
      join("model", entry);
      open.delete("model");
    } else {
      const key = `effect ${payload.effect.number ?? payload.effect}`;
      const isOverlapping = OVERLAPPING.includes(payload.effect.kind);
      // A retry of the run uses the number again.
      if (
        kind !== "effect.outcome" &&
        payload.effect.kind &&
        OVERLAPPING.includes(open.get(key)?.[0].payload.effect.kind)
      ) {
        open.delete(key);
      }
      const group = join(key, entry);
      if (payload.effect.kind === "io") {
        // Only a tape tells of a request or a step that failed or was given up.
        for (const number of Object.keys(payload.output?.value?.parts ?? {})) open.get(`effect ${number}`)?.push(entry);
      }
      if (isOverlapping || (kind !== "effect.completed" && kind !== "effect.failed")) continue;
      open.delete(key);
      const call = callOf(payload) ?? (payload.effect.kind === "tool-grant" && lastCall);
      if (!call) continue;
      if (payload.effect.kind === "tool-claim") lastCall = call;
      for (const moved of group.splice(0)) join(`call ${call}`, moved);
      if (payload.output?.value?.ended) open.delete(`call ${call}`);
    }
  }
  return groups.filter((group) => group.length).sort((a, b) => a[0].seq - b[0].seq);
}

/** The key of the tool call that an effect is a part of. @param {LogEntry["payload"]} payload @returns {string | undefined} */
function callOf({ effect, output }) {
  if (effect.kind === "tool-claim") return effect.id;
  return effect.kind === "tool" ? (output?.value?.started ?? output?.value?.ended)?.key : undefined;
}

/** @param {unknown} value */
const text = (value) => (typeof value === "string" ? value : (JSON.stringify(value ?? undefined) ?? ""));

/** @param {{value?: unknown, artifact?: Wire.Artifact} | undefined} payload */
const preview = (payload) => (payload?.artifact ? `${payload.artifact.size} bytes` : text(payload?.value));

/** @param {LogEntry[]} entries @returns {Meaning} */
function callMeaning(entries) {
  const values = entries.map(({ payload }) => payload.output?.value ?? {});
  const claim = entries.find(({ payload }) => payload.effect?.kind === "tool-claim")?.payload;
  const started = values.find((value) => value.started)?.started;
  const ended = values.find((value) => value.ended)?.ended;
  const decision = claim?.output?.value;
  const isDenied = decision?.verdict === "deny";
  const title = (ended ?? started)?.tool ?? claim?.effect.name;
  const summary = isDenied ? `Denied: ${decision.reason}` : (ended?.error?.message ?? text(ended?.output));
  const child = entries.find(({ payload }) => payload.marks?.child)?.payload.marks.child;
  const tone = isDenied || ended?.error ? "bad" : "good";
  const isOpen = Boolean(started) && !ended;
  return {
    kind: claim ? "Tool" : "Node",
    icon: claim ? "tool" : "step",
    title,
    summary,
    tone,
    child,
    isOpen,
    lengthMs: ended?.duration_ms,
  };
}

/** @param {LogEntry[]} entries @returns {Meaning} */
function effectMeaning(entries) {
  const { kind: last, payload } = entries.findLast((entry) => entry.kind !== "usage") ?? entries[0];
  if (last === "usage") return { kind: "Charge", title: payload.source, icon: "model" };
  const { effect, output, error, marks } = payload;
  const isOpen = last === "effect.started" || last === "effect.retrying";
  /** @type {Meaning} */
  const plain = {
    kind: words(effect.kind),
    title: effect.name,
    icon: "step",
    summary: preview(output),
    tone: "good",
    isOpen,
    child: marks?.child,
  };
  if (error) return { ...plain, summary: error.message, tone: "bad" };
  switch (effect.kind) {
    case "model": {
      /** @type {{text: string, tool_calls?: {name: string}[]} | undefined} */
      const message = output?.value?.message;
      const calls = message?.tool_calls?.map(({ name }) => name).join(", ");
      return {
        ...plain,
        icon: "model",
        tone: "busy",
        summary: message?.text || (calls ? `Asks for ${calls}` : plain.summary),
      };
    }
    case "prompt":
      return { ...plain, icon: "dot", tone: "idle", summary: output?.value?.prompt?.text ?? plain.summary };
    case "answer":
      return { ...plain, summary: output?.value?.text ?? plain.summary };
    case "wait":
      return { ...plain, icon: "clock", tone: "warn", title: effect.name.replace(/(run:\w{8})\w+/g, "$1") };
    case "spawn":
      return { ...plain, icon: "fork", summary: "" };
    case "tool":
      // A large result is stored apart, and with it the key that would join it to its call.
      return output?.artifact
        ? { ...plain, kind: "Tool", icon: "tool", title: "result" }
        : { ...plain, isDetail: true };
    default:
      return {
        ...plain,
        isDetail: ["checkpoint", "approval", "tool-list", "tool-offer", "usage", "io"].includes(effect.kind),
      };
  }
}

/** @param {LogEntry[]} entries @returns {Meaning} */
function approvalMeaning(entries) {
  const decision = entries.find(({ kind }) => kind === "approval.decided")?.payload;
  const asked = { kind: "Approval", title: entries[0].payload.reason ?? "", icon: /** @type {const} */ ("shield") };
  if (!decision) return { ...asked, tone: "warn", isOpen: true };
  const verdict = decision.by ? `${decision.approved ? "Approved" : "Rejected"} by ${decision.by}` : "Lapsed";
  return {
    ...asked,
    tone: decision.approved ? "good" : "bad",
    summary: [verdict, decision.comment].filter(Boolean).join(": "),
  };
}

/** @param {LogEntry} entry @returns {Meaning} */
function eventMeaning({ kind, payload }) {
  const plain = { kind: "Run", title: kind.replace(/^run\./, "").replace(/[._]/, " "), lengthMs: 0 };
  switch (kind) {
    case "run.started":
      return { ...plain, icon: "play", summary: preview(payload.input) };
    case "run.forked":
      return {
        ...plain,
        icon: "fork",
        summary: `What is above is inherited from ${shortId(payload.run.origin?.run ?? "")}`,
      };
    case "run.retrying":
      return { ...plain, icon: "alert", tone: "warn", summary: payload.error.message };
    case "run.ended": {
      const title = payload.status.replace("_", " ");
      return payload.error
        ? { ...plain, title, icon: "alert", tone: "bad", summary: payload.error.message }
        : { ...plain, title, icon: "check", tone: "good" };
    }
    case "signal.received":
      return { ...plain, kind: "Signal", title: payload.name, icon: "inbox", summary: preview(payload.payload) };
    case "policy.ruled":
      return { ...plain, kind: "Policy", title: payload.verdict, icon: "shield", summary: payload.reason ?? "" };
    case "note":
      return { ...plain, kind: "Note", title: payload.kind, summary: preview(payload.payload) };
    default:
      return {
        ...plain,
        isDetail: !["run.paused", "run.resumed", "run.moved", "run.stopping", "run.lease_lost"].includes(kind),
      };
  }
}

/** @param {LogEntry[]} entries */
function meaningOf(entries) {
  const [first] = entries;
  if (first.kind.startsWith("approval.")) return approvalMeaning(entries);
  if (first.payload.effect === undefined) return eventMeaning(first);
  if (isRequestOrModelCall(first)) return requestMeaning(entries);
  if (first.payload.effect.kind === "async-step") return overlappingStepMeaning(entries);
  return entries.some(({ payload }) => payload.effect && callOf(payload))
    ? callMeaning(entries)
    : effectMeaning(entries);
}

/** @param {LogEntry[]} log @param {number} nowMs Where the steps that are still open end. @returns {Step[]} */
export function stepsOf(log, nowMs) {
  return gather(log).map((entries) => {
    const meaning = meaningOf(entries);
    const [first, last] = [entries[0], entries[entries.length - 1]];
    const endMs = meaning.isOpen ? nowMs : Date.parse(last.at);
    // Most effects are recorded only as they end, so they began with the entry before.
    const isFromItsStart =
      ["effect.started", "approval.requested"].includes(first.kind) || OVERLAPPING.includes(first.payload.effect?.kind);
    const began = isFromItsStart ? first : (log[first.seq - log[0].seq - 1] ?? first);
    const startMs = meaning.lengthMs === undefined ? Date.parse(began.at) : endMs - meaning.lengthMs;
    const nanos = sum(entries.map(({ kind, payload }) => (kind === "usage" ? payload.usage.cost_nanousd : 0)));
    return { ...meaning, entries, startMs, endMs, nanos };
  });
}
