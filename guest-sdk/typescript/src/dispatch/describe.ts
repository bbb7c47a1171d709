// What the component holds, in the form of `app.describe`.

import { kindName } from "../ledger.js";
import { type Class, classes, type Handler, streams, triggers } from "../registry.js";
import { published } from "../schema.js";

function each<T>(items: Map<string, T> | Record<string, T>, describe: (item: T) => unknown): object {
  const entries = items instanceof Map ? [...items] : Object.entries(items);
  return Object.fromEntries(entries.map(([name, item]) => [name, describe(item)]));
}

function signature({ description, input, output }: Handler): object {
  return { description, input, output };
}

function tool({ description, input, repeatable = false, readOnly = false, confirm = false }: Handler): object {
  return { description, input, repeatable, read_only: readOnly, confirm };
}

function step({ description, input, atMostOnce }: Handler): object {
  return { description, input, repeatable: !atMostOnce };
}

function describeClass(known: Class): object {
  const projections = known.projections.map(({ name, version, reads }) => [
    name,
    { version, reads: reads.map(kindName) },
  ]);
  return {
    alarm: "alarm" in known.events,
    methods: each(known.methods, signature),
    runs: each(known.runs, signature),
    inbox: known.inbox,
    facts: Object.fromEntries(known.facts.map(({ kind, schema }) => [kind, schema])),
    projections: Object.fromEntries(projections),
    tools: each(known.tools, tool),
    steps: each(known.steps, step),
    socket: Object.keys(known.events).filter((event) => event !== "alarm"),
  };
}

export function describe(): string {
  return published({
    classes: each(classes, describeClass),
    triggers: each(triggers, ({ description, input, handler }) => ({
      description,
      input,
      cancellation: handler.cancellation,
      commit_cancelled: true,
    })),
    streams: each(streams, ({ description, input, handler }) => ({
      description,
      input,
      on_detach: handler.onDetach,
    })),
  });
}
