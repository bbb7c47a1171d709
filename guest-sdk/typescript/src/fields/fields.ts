// An actor, and what is stored of it.

import { hopeless, TorporError } from "../error.js";
import { encode, encodeField, parse } from "../json.js";
import type { Class } from "../registry.js";
import { conform, type JsonSchema } from "../schema.js";
import { RoundTrip } from "./round-trip.js";
import { keep, type Members, type Stored, withoutUndeclared } from "./unknown.js";

/** Changes the stored fields in place. They are plain JSON, of any earlier version. */
// biome-ignore lint/suspicious/noExplicitAny: The types that these had are gone.
export type Migration = (fields: Record<string, any>) => unknown;

/** How many migrations the stored fields have been through. */
const MIGRATION_COUNT = "$migrations";
/**
 * Where the code itself has stored members beyond their types', as an API's answer often has them.
 * Those go with the object that has them. Any other such member is another version's, and is kept.
 */
const OWN_EXTRAS = "$extras";

type Definition = Pick<Class, "type" | "fields" | "migrations">;

function refusal(fault: string): TorporError {
  return hopeless("invalid_fields", fault);
}

function lastStep(path: string): string {
  return path.slice(path.lastIndexOf(".") + 1);
}

/** Puts the fields through the migrations that come after the first `done`. */
function migrate(stored: Members, done: number, migrations: readonly Migration[]): Members {
  if (done > migrations.length) {
    const cause = `the stored fields have been through migration ${done}, which this version lacks`;
    throw new TorporError("invalid_fields", `${cause}; deploy one that has it, and to undo it add another`);
  }
  let members = stored;
  for (const [index, migration] of migrations.slice(done).entries()) {
    try {
      const result = migration(members) as unknown as PromiseLike<unknown> | undefined;
      if (typeof result?.then === "function") throw new TypeError("a migration cannot be async");
      members = parse(encode(members));
    } catch (error) {
      const cause = `migration ${done + index + 1} of the fields failed (${error})`;
      throw new TorporError("invalid_fields", `${cause}; fix it, or roll back`, { cause: error });
    }
  }
  return members;
}

/** Uses the engine's own encoder, which is many times as quick as the checks that a change gets. */
function hasJson(value: unknown, json: string | undefined): boolean {
  try {
    return json === "null" ? value === null : JSON.stringify(value) === json;
  } catch {
    return false;
  }
}

/** Whether a value fits its schema and comes back from its JSON as it is, both at a glance. */
function isSimple(value: unknown, schema: JsonSchema | undefined): boolean {
  if (!schema || schema.enum || schema.format) return false;
  if (typeof value === "string" || typeof value === "boolean") return schema.type === typeof value;
  const takesNumbers = schema.type === "integer" || schema.type === "number";
  return takesNumbers && Number.isSafeInteger(value) && !Object.is(value, -0);
}

export class Fields {
  readonly actor: Members;
  /** Whether a wake would give another actor than this one. If so it must not have another turn. */
  differsFromStored = false;

  readonly #definition: Definition;
  readonly #names: string[];
  /** The JSON of each stored field, whether the class has it or not. */
  readonly #saved = new Map<string, string>();
  /** The value of each field, when it was last known to read back. */
  readonly #checked = new Map<string, unknown>();
  /** By field, the paths of `OWN_EXTRAS`. */
  readonly #ownExtras: Map<string, string[]>;
  /** The fields in which another version has stored members that their types lack. */
  readonly #withUnknown = new Set<string>();
  readonly #roundTrip = new RoundTrip();
  #isMigrationSaved: boolean;

  /** The first turn saves each field that is not stored, so that an initial value such as a random id stays. */
  constructor(definition: Definition, json: string) {
    this.#definition = definition;
    this.#names = Object.keys(definition.fields.properties ?? {});
    this.actor = new definition.type() as Members;

    const misfit = (fault: string) => {
      const remedy = "roll back, or add a migration that converts them";
      return new TorporError("invalid_fields", `the stored fields do not fit the class (${fault}); ${remedy}`);
    };
    const whole = parse<Members | null>(json);
    const object = conform<Members>({ type: "object" }, whole ?? {}, misfit);
    const { [MIGRATION_COUNT]: done = 0, [OWN_EXTRAS]: ownExtras = {}, ...members } = object;
    const stored = whole === null ? {} : migrate(members, Number(done), definition.migrations);
    this.#isMigrationSaved = done === definition.migrations.length;
    this.#ownExtras = new Map(Object.entries(ownExtras as Record<string, string[]>));

    // The engine's encoder is quicker, and is right unless there is a large number.
    const write = /\d{16}/.test(json) || !this.#isMigrationSaved ? encode : JSON.stringify;
    for (const [name, value] of Object.entries(stored)) this.#saved.set(name, write(value));
    for (const name of this.#names.filter((name) => Object.hasOwn(stored, name))) {
      let hasExtras = false;
      const noteExtra = () => {
        hasExtras = true;
      };
      const read = conform<Members>(definition.fields, { [name]: stored[name] }, misfit, noteExtra);
      this.actor[name] = read[name];
      this.#checked.set(name, read[name]);
      if (hasExtras && this.#split(name, stored[name]).unknownPaths.length > 0) this.#withUnknown.add(name);
    }
  }

  /** What to store, unless nothing has changed. From now on that counts as stored. */
  changes(): string | undefined {
    for (const name of Object.keys(this.actor)) {
      if (!this.#names.includes(name)) {
        throw refusal(
          `\`this.${name}\` is no field, so it would be lost; declare it in the class, or use \`#${name}\``,
        );
      }
    }
    const changed = new Map<string, string>();
    let isStale = !this.#isMigrationSaved;
    for (const name of this.#names) {
      const value = this.actor[name];
      // A new `Map` has the JSON of an empty object, so a new value is checked in any case.
      if (Object.is(value, this.#checked.get(name)) && hasJson(value ?? null, this.#saved.get(name))) continue;
      if (this.#saved.has(name) && isSimple(value, this.#definition.fields.properties?.[name])) {
        if (this.#saveSimple(name, value)) isStale = true;
        continue;
      }
      // Undefined is written as null, since a field that was left out would get its initial value back.
      changed.set(name, encodeField(name, value));
    }
    if (changed.size > 0 && this.#saveChecked(changed)) isStale = true;
    this.#isMigrationSaved = true;
    return isStale ? this.#toJson() : undefined;
  }

  /** Returns whether it differs from what was stored. */
  #saveSimple(name: string, value: unknown): boolean {
    const json = JSON.stringify(value);
    this.#checked.set(name, value);
    if (json === this.#saved.get(name)) return false;
    this.#saved.set(name, json);
    this.#ownExtras.delete(name);
    return true;
  }

  /** Returns whether any differs from what was stored. */
  #saveChecked(changed: Map<string, string>): boolean {
    const withExtras = this.#checkReadBack(changed);
    for (const [name, json] of changed) {
      if (json === this.#saved.get(name)) changed.delete(name);
    }
    this.#keepUnknown(changed, withExtras);
    for (const [name, json] of changed) this.#saved.set(name, json);
    return changed.size > 0;
  }

  /** Returns the names of the fields that have members beyond their types'. */
  #checkReadBack(changed: Map<string, string>): Set<string> {
    const withExtras = new Set<string>();
    const misfit = (fault: string) => refusal(`the fields do not fit their types, and were not saved: ${fault}`);
    const woken: Members = {};
    for (const [name, json] of changed) {
      const read = conform<Members>(this.#definition.fields, { [name]: parse(json) }, misfit, () =>
        withExtras.add(name),
      );
      woken[name] = read[name];
      this.#checked.set(name, this.actor[name]);
    }
    if (!this.#roundTrip.isIdentical(this.actor, woken)) this.differsFromStored = true;
    return withExtras;
  }

  /** Adds to the JSON of the `changed` fields what the code has dropped of other versions' members. */
  #keepUnknown(changed: Map<string, string>, withExtras: Set<string>): void {
    const names = [...changed.keys()];
    // By their own names, since their objects may move.
    const unknownNames = new Set<string>();
    if (names.some((name) => this.#withUnknown.has(name))) {
      const stored = { whole: {} as Members, known: {} as Members };
      const written: Members = {};
      for (const name of names) {
        const { whole, known, unknownPaths } = this.#split(name, parse(this.#saved.get(name) ?? "null"));
        stored.whole[name] = whole;
        stored.known[name] = known;
        written[name] = parse(changed.get(name) ?? "null");
        for (const path of unknownPaths) unknownNames.add(lastStep(path));
      }
      const merged = keep(stored, written, (paths) => {
        const cause = `this change could lose stored members that the code does not know: ${paths}`;
        const remedy = "deploy a version that knows them, or drop them in a migration";
        return refusal(`the fields cannot be saved, since ${cause}; ${remedy}`);
      }) as Members;
      for (const name of names) {
        const json = encode(merged[name]);
        if (json !== changed.get(name)) this.differsFromStored = true;
        changed.set(name, json);
      }
    }
    for (const [name, json] of changed) {
      this.#ownExtras.delete(name);
      if (!withExtras.has(name)) continue;
      const own = this.#split(name, parse(json)).unknownPaths.filter((path) => !unknownNames.has(lastStep(path)));
      if (own.length > 0) this.#ownExtras.set(name, own);
    }
  }

  /** Tells a field's known part from the members that neither its type has nor the code itself wrote. */
  #split(name: string, whole: unknown): Stored & { unknownPaths: string[] } {
    const { fields } = this.#definition;
    const own = new Set(this.#ownExtras.get(name));
    const unknownPaths = new Set<string>();
    const known = withoutUndeclared(fields.properties?.[name] ?? {}, whole, fields, name, (path) => {
      if (!own.has(path)) unknownPaths.add(path);
      return !own.has(path);
    });
    return { whole, known, unknownPaths: [...unknownPaths] };
  }

  #toJson(): string {
    const count = this.#definition.migrations.length;
    const members = count > 0 ? [`"${MIGRATION_COUNT}":${count}`] : [];
    for (const [name, json] of this.#saved) members.push(`${JSON.stringify(name)}:${json}`);
    if (this.#ownExtras.size > 0) members.push(`"${OWN_EXTRAS}":${encode(Object.fromEntries(this.#ownExtras))}`);
    return `{${members.join(",")}}`;
  }
}
