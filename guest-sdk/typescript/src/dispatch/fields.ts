// An actor's fields: loaded once for each instance, and saved by each turn that changes them.

import { hopeless, TorporError } from "../error.js";
import * as host from "../host.js";
import { encode } from "../json.js";
import { fromUtf8, toUtf8 } from "../platform/text.js";
import type { Class } from "../registry.js";
import { conform } from "../schema.js";

type Fields = Record<string, unknown>;

interface Loaded {
  actor: Fields;
  /** The JSON of each field that is stored. */
  saved: Map<string, string>;
}

/** The host drops the instance, and this with it, after a turn that fails. */
let loaded: Loaded | undefined;

/** Runs `method` on the actor, and saves what it changed. */
export function turn<R>(known: Class, method: (actor: object) => R): R {
  loaded ??= load(known);
  const result = method(loaded.actor);
  save(known, loaded);
  return result;
}

function namesOf(known: Class): string[] {
  return Object.keys(known.fields.properties ?? {});
}

/** The first turn saves each field that is not stored, so that an initial value such as a random id stays. */
function load(known: Class): Loaded {
  const [actor, saved] = [new known.type() as Fields, new Map<string, string>()];
  const bytes = host.storage.loadFields();
  const stored = (bytes && JSON.parse(fromUtf8(bytes))) ?? {};
  const fields = conform<Fields>(known.fields, stored, (fault) => {
    const remedy = "roll back, or widen the type so that it takes the old form";
    return new TorporError("invalid_fields", `the stored fields do not fit the class (${fault}); ${remedy}`);
  });
  for (const name of namesOf(known).filter((name) => Object.hasOwn(fields, name))) {
    actor[name] = fields[name];
    saved.set(name, JSON.stringify(stored[name]));
  }
  return { actor, saved };
}

/** Uses the engine's own encoder, which is many times as quick as the checks that a change gets. */
function isSame(value: unknown, json: string | undefined): boolean {
  try {
    return json === "null" ? value === null : JSON.stringify(value) === json;
  } catch {
    return false;
  }
}

function save(known: Class, { actor, saved }: Loaded): void {
  // Null, since a field that was left out would get its initial value back.
  const values = namesOf(known).map((name): [string, unknown] => [name, actor[name] ?? null]);
  const changed = values.filter(([name, value]) => !saved.has(name) || !isSame(value, saved.get(name)));
  if (changed.length === 0) return;
  const changes = JSON.parse(encode(Object.fromEntries(changed), "invalid_fields"));
  // Otherwise a cast could leave an actor that cannot wake.
  conform(known.fields, changes, (fault) =>
    hopeless("invalid_fields", `the fields do not fit their types, and were not saved: ${fault}`),
  );
  for (const [name] of changed) saved.set(name, JSON.stringify(changes[name]));
  const members = [...saved].map(([name, json]) => `${JSON.stringify(name)}:${json}`);
  host.storage.saveFields(toUtf8(`{${members.join(",")}}`));
}
