// Starting runs, steering them, and making new ones from old.

import { actorPath, path, post, queryString, request, runPath } from "./api.js";
import { act, ask } from "./dialog.js";
import { h } from "./dom.js";
import { eraseRunButton } from "./erase.js";
import { field, input, jsonArea, select } from "./fields.js";
import { invocationFields, invoked } from "./invocation.js";
import { go, runHref } from "./router.js";
import { may } from "./session.js";
import { button, runFacts } from "./widgets.js";

/** @import { ActorName } from "./api.js" */

/** @type {[string, string][]} */
const PRIORITIES = [
  ["0", "0, critical"],
  ["1", "1, high"],
  ["2", "2, normal"],
  ["3", "3, low"],
  ["4", "4, backlog"],
];

/** @param {string} app @param {Promise<Wire.RunInfo>} started */
export async function openRun(app, started) {
  go(runHref(app, (await started).id));
}

/** @param {Wire.AppInfo} app @param {ActorName} [actor] The only one to offer. */
export function startButton(app, actor) {
  const handlers = new Map(
    Object.entries(app.classes)
      .filter(([name]) => !actor || actor.class === name)
      .flatMap(([name, { runs, inbox }]) =>
        Object.entries(runs)
          .filter(([handler]) => handler !== inbox && may("runs.start", { class: name, name: actor?.name, handler }))
          .map(([handler, signature]) => [`${name}/${handler}`, signature]),
      ),
  );
  return handlers.size > 0 && button("Start a run", () => askToStart(app.name, handlers, actor?.name), "primary");
}

/** @param {string} app @param {Map<string, Wire.Signature>} handlers @param {string} [actorName] */
function askToStart(app, handlers, actorName) {
  ask({
    title: "Start a run",
    fields: ({ target }) => [
      invocationFields({ target: "Handler", body: "Input, as JSON" }, handlers, target, actorName),
      h(
        "div.pair",
        field("Priority", select("priority", PRIORITIES, { value: "2" })),
        field(
          "Cost limit, in dollars",
          input("max_cost_usd", { inputmode: "decimal", placeholder: "That of its class" }),
        ),
      ),
    ],
    confirm: "Start",
    action: (values, key) => {
      const { actor, member } = invoked(values, app, actorName);
      const options = queryString({ priority: values.priority, max_cost_usd: values.max_cost_usd });
      return openRun(app, request("POST", actorPath(app, actor) + path`/runs/${member}` + options, values.body, key));
    },
  });
}

/** @param {Wire.RunInfo} run */
export const mayRerun = (run) => may("runs.manage", run) && may("runs.start", run);

/** @param {Wire.RunInfo} run @param {"same" | "current"} value */
const codeField = (run, value) =>
  field(
    "Code",
    select(
      "code",
      [
        ["same", `Version ${run.version}, as this run`],
        ["current", "The version being served"],
      ],
      { value },
    ),
  );

/**
 * @param {string} app @param {Wire.RunInfo} run
 * @param {[string, string][]} points The entries that the fork can end with, each with its description.
 */
export function askToFork(app, run, points) {
  ask({
    title: "Fork this run",
    text: "A new run inherits the log up to that point, and does afresh all that follows. This run stays as it is.",
    about: runFacts(run, run.id),
    fields: () => [field("Go on from", select("seq", points)), codeField(run, "same")],
    confirm: "Fork",
    action: ({ seq, code }, key) => openRun(app, post(`${runPath(app, run.id)}/fork`, { seq: Number(seq), code }, key)),
    done: "Forked. This is the new run.",
  });
}

/** @param {string} app @param {Wire.RunInfo} run @param {string} node */
export function askToReplay(app, run, node) {
  ask({
    title: `Replay from ${node}`,
    text: "A new run does this node again, with all that depend on it. One that had completed gets a new key, so its outside work is repeated.",
    about: runFacts(run, run.id),
    fields: () => codeField(run, "current"),
    confirm: "Replay",
    action: ({ code }, key) => openRun(app, post(`${runPath(app, run.id)}/replay`, { from: node, code }, key)),
    done: "Replaying. This is the new run.",
  });
}

/** @param {string} app @param {Wire.RunInfo} run */
function askToRetry(app, run) {
  ask({
    title: "Retry this run",
    text: "A new run takes it up after its last effect that succeeded. Nothing before that is done again.",
    about: runFacts(run, run.id),
    fields: () => codeField(run, "same"),
    confirm: "Retry",
    action: ({ code }) => openRun(app, post(`${runPath(app, run.id)}/redrive`, { code })),
    done: "Retrying. This is the new run.",
  });
}

/** @param {string} app @param {Wire.RunInfo} run */
function askToRestart(app, run) {
  ask({
    title: "Restart this run",
    text: "A new run gets the same input and an empty log, so all of its work is done again.",
    about: runFacts(run, run.id),
    fields: () => codeField(run, "current"),
    confirm: "Restart",
    action: ({ code }, key) => openRun(app, post(`${runPath(app, run.id)}/restart`, { code }, key)),
    done: "Restarted. This is the new run.",
  });
}

/** @param {string} app @param {Wire.RunInfo} run */
function askToSignal(app, run) {
  const awaited = run.waiting_on.find((what) => what.startsWith("signal:"))?.slice("signal:".length);
  ask({
    title: "Send a signal",
    text: "The run keeps it until it waits for that name.",
    about: runFacts(run, run.id),
    fields: () => [
      field("Name", input("name", { required: true, value: awaited })),
      field("Payload, as JSON", jsonArea("payload", null)),
    ],
    confirm: "Send",
    action: ({ name, payload }, key) => request("POST", runPath(app, run.id) + path`/signals/${name}`, payload, key),
    done: "The signal was sent.",
  });
}

/** @param {string} app @param {Wire.RunInfo} run */
function askToCancel(app, run) {
  ask({
    title: "Cancel this run",
    text: "It gets a short time to clean up. Its descendants are cancelled too.",
    about: runFacts(run, run.id),
    confirm: "Cancel the run",
    danger: true,
    action: () => post(`${runPath(app, run.id)}/cancel`),
    done: "The run was told to stop.",
  });
}

/** @param {string} app @param {Wire.RunInfo} run */
function askToDismiss(app, run) {
  ask({
    title: "Dismiss this run",
    text: "It leaves the list of dead runs, and its work stays undone. It can still be retried or restarted.",
    about: runFacts(run, run.id),
    confirm: "Dismiss",
    action: () => post(`${runPath(app, run.id)}/dismiss`),
    done: "The run was dismissed.",
  });
}

/** What a resume has achieved. @param {Wire.RunInfo} run The run after it. */
function resumed(run) {
  if (run.verdict === "pause") return "Its own pause is over, but a setting still holds the run.";
  if (run.approval) return "Its own pause is over, but the run still waits for approval.";
  return "Its own pause is over.";
}

/** The buttons that fit a run's state and the token. @param {string} app @param {Wire.RunInfo} run */
export function runActions(app, run) {
  if (run.outcome) {
    const canBeRetried = ["failed", "timed_out"].includes(run.status) && !run.redriven_as;
    const isDead = canBeRetried && !run.dismissed && run.outcome !== "rejected";
    return [
      eraseRunButton(app, run),
      isDead && may("runs.manage", run) && button("Dismiss", () => askToDismiss(app, run)),
      mayRerun(run) && [
        button("Restart", () => askToRestart(app, run)),
        canBeRetried && button("Retry", () => askToRetry(app, run), "primary"),
      ],
    ];
  }
  /** @param {string} label @param {string} verb @param {string | ((run: Wire.RunInfo) => string)} done */
  const steer = (label, verb, done) => button(label, () => act(done, () => post(`${runPath(app, run.id)}/${verb}`)));
  const isAsleep = run.wake_at !== null && run.waiting_on.length === 0;
  return [
    may("runs.signal", run) && button("Signal", () => askToSignal(app, run)),
    may("runs.manage", run) && [
      isAsleep && steer("Wake now", "wake", "The run was woken."),
      run.paused ? steer("Resume", "resume", resumed) : steer("Pause", "pause", "The run holds at its next effect."),
      button("Cancel", () => askToCancel(app, run), "caution"),
    ],
    eraseRunButton(app, run),
  ];
}
