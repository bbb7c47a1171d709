// Stored members that the code's types do not know, as another version of the app wrote them.
//
// They stay in the objects that the code gets, and are put back if it drops them. The Rust and Python SDKs follow the
// same rules, which the manual gives under "Fields".

import { encode } from "../json.js";
import { fits, type JsonSchema, resolve } from "../schema.js";

const MAX_NAMED = 10;

export type Members = Record<string, unknown>;

/** Parsed JSON that may have unknown members. */
export interface Stored<T = unknown> {
  whole: T;
  /** The same without those members. */
  known: T;
}

/** A stored object that has unknown members. */
interface Holder {
  path: string;
  known: Members;
  unknown: Members;
}

function isObject(value: unknown): value is Members {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/**
 * Copies JSON that fits `schema`, without the members that this lacks and that `shouldDrop`.
 *
 * In the paths that it is asked about, `*` stands for any item of an array and any key of a record.
 */
export function withoutUndeclared(
  schema: JsonSchema,
  value: unknown,
  root: JsonSchema,
  path: string,
  shouldDrop: (path: string) => boolean,
): unknown {
  const { anyOf, prefixItems, items, properties, additionalProperties } = resolve(schema, root);
  const copy = (of: JsonSchema | undefined, part: unknown, path: string) =>
    of ? withoutUndeclared(of, part, root, path, shouldDrop) : part;
  if (anyOf) {
    const choice = anyOf.find((one) => fits(one, value, root));
    return copy(choice, value, path);
  }
  if (Array.isArray(value)) return value.map((item, at) => copy(prefixItems?.[at] ?? items, item, `${path}.*`));
  if (!isObject(value)) return value;
  const members = Object.entries(value).flatMap(([name, member]) => {
    if (properties && Object.hasOwn(properties, name))
      return [[name, copy(properties[name], member, `${path}.${name}`)]];
    if (additionalProperties) return [[name, copy(additionalProperties, member, `${path}.*`)]];
    return properties && shouldDrop(`${path}.${name}`) ? [] : [[name, member]];
  });
  return Object.fromEntries(members);
}

/**
 * Returns `changed` with the unknown members of `stored`. If it is not clear where some belong, it throws what
 * `refuse` makes of their names.
 *
 * An object keeps its unknown members as long as it stays under its key. An item of an array keeps them if it is
 * unchanged, or is the only item that changed. They go with an object that is removed, unless it may only have moved.
 */
export function keep(stored: Stored, changed: unknown, refuse: (paths: string) => Error): unknown {
  const changes = new Changes();
  const merged = changes.follow(stored, changed, "");
  const paths = changes.doubtful().flatMap(({ path, unknown }) => Object.keys(unknown).map((name) => path + name));
  if (paths.length > 0) throw refuse(`\`${paths.slice(0, MAX_NAMED).join("`, `")}\``);
  return merged;
}

/** Equal for equal JSON, whatever the order of its members. */
function contentOf(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(contentOf)}]`;
  if (!isObject(value)) return encode(value);
  const members = Object.entries(value).map(([name, member]) => `${JSON.stringify(name)}:${contentOf(member)}`);
  return `{${members.sort()}}`;
}

function partOf({ whole, known }: Stored, step: string | number): Stored {
  return { whole: (whole as Members)[step], known: (known as Members)[step] };
}

function ownHolder({ whole, known }: Stored, path: string): Holder[] {
  if (!isObject(whole) || !isObject(known)) return [];
  const unknown = Object.entries(whole).filter(([name]) => !Object.hasOwn(known, name));
  return unknown.length > 0 ? [{ path, known, unknown: Object.fromEntries(unknown) }] : [];
}

function holdersIn(stored: Stored, path: string): Holder[] {
  if (typeof stored.known !== "object" || stored.known === null) return [];
  const inner = Object.keys(stored.known).flatMap((step) => holdersIn(partOf(stored, step), `${path}${step}.`));
  return [...ownHolder(stored, path), ...inner];
}

/** Whether an object with these members could be the holder, without its unknown members. */
function mayBe(holder: Holder, names: string[]): boolean {
  const known = Object.keys(holder.known);
  const shared = known.filter((name) => names.includes(name)).length;
  const isNested = shared === Math.min(known.length, names.length);
  const isAlike = isNested && (shared > 0 || known.length === names.length);
  return isAlike && !Object.keys(holder.unknown).every((name) => names.includes(name));
}

function groupIndexes(contents: Iterable<[number, string]>): Map<string, number[]> {
  const groups = new Map<string, number[]>();
  for (const [index, content] of contents) {
    const group = groups.get(content) ?? [];
    group.push(index);
    groups.set(content, group);
  }
  return groups;
}

/** What has happened between the stored value and the changed one. */
class Changes {
  /** Holders that are not in their place any more. */
  readonly #removed: Holder[][] = [];
  /** Holders that are in their place, with other content. */
  readonly #edited: Holder[] = [];
  /** Holders that cannot be told from an equal item, of which only some are left. */
  readonly #confused: Holder[][] = [];
  /** The content of each object in a new place. */
  readonly #added = new Set<string>();
  /** The members' names of each object that was added or edited, by their JSON. */
  readonly #written = new Map<string, string[]>();
  /** Each member of those objects, as `contentOf` its name and value. */
  readonly #writtenMembers = new Set<string>();

  doubtful(): Holder[] {
    const written = [...this.#written.values()];
    const moved = this.#edited.filter(({ known }) => this.#added.has(contentOf(known)));
    // An object that the code has moved or copied whole has brought them along.
    const hasTravelled = ({ unknown }: Holder) =>
      Object.entries(unknown).every((member) => this.#writtenMembers.has(contentOf(member)));
    const isRewritten = (holder: Holder) => !hasTravelled(holder) && written.some((names) => mayBe(holder, names));
    return [...moved, ...this.#removed.flat().filter(isRewritten), ...this.#confused.flat()];
  }

  /** Returns `value`, which is in the place of `old`, with the unknown members. */
  follow(old: Stored, value: unknown, path: string): unknown {
    const content = contentOf(value);
    if (content === contentOf(old.whole)) return value;
    if (isObject(old.known) && isObject(value)) {
      if (content !== contentOf(old.known)) {
        this.#noteWritten(value);
        this.#edited.push(...ownHolder(old, path));
      }
      return this.#followMembers(old as Stored<Members>, value, path);
    }
    if (Array.isArray(old.known) && Array.isArray(value))
      return this.#followItems(old as Stored<unknown[]>, value, path);
    this.#removed.push(holdersIn(old, path));
    this.#noteAdded(value);
    return value;
  }

  #followMembers(old: Stored<Members>, value: Members, path: string): Members {
    const merged = new Map(Object.entries(value));
    for (const [name, member] of merged) {
      if (!Object.hasOwn(old.whole, name)) this.#noteAdded(member);
    }
    for (const [name, member] of Object.entries(old.whole)) {
      if (!Object.hasOwn(old.known, name)) {
        if (!merged.has(name)) merged.set(name, member);
      } else if (merged.has(name)) {
        merged.set(name, this.follow(partOf(old, name), value[name], `${path}${name}.`));
      } else {
        this.#removed.push(holdersIn(partOf(old, name), `${path}${name}.`));
      }
    }
    return Object.fromEntries(merged);
  }

  #followItems(old: Stored<unknown[]>, items: unknown[], path: string): unknown[] {
    const wholes = old.whole.map(contentOf);
    const knowns = old.known.map(contentOf);
    const contents = items.map(contentOf);
    const differences = contents.filter((content, at) => content !== wholes[at] && content !== knowns[at]).length;
    if (contents.length === wholes.length && differences <= 1) {
      return items.map((item, at) => this.follow(partOf(old, at), item, `${path}${at}.`));
    }
    // Last first, so that `pop` gives them in order.
    const unmatched = groupIndexes([...contents.entries()].reverse());
    const missing: [number, string][] = [];
    for (const [index, known] of knowns.entries()) {
      const isThereWhole = unmatched.get(wholes[index] ?? "")?.pop() !== undefined;
      if (!isThereWhole) missing.push([index, known]);
    }
    const merged = [...items];
    for (const [content, indexes] of groupIndexes(missing)) {
      const places = unmatched.get(content) ?? [];
      const forms = new Set(indexes.map((index) => wholes[index]));
      const isConfused = places.length > 0 && places.length < indexes.length && forms.size > 1;
      for (const index of indexes) {
        const place = isConfused ? undefined : places.pop();
        const item = partOf(old, index);
        if (place !== undefined) merged[place] = this.follow(item, items[place], `${path}${index}.`);
        else (isConfused ? this.#confused : this.#removed).push(holdersIn(item, `${path}${index}.`));
      }
    }
    for (const place of [...unmatched.values()].flat()) this.#noteAdded(items[place]);
    return merged;
  }

  #noteWritten(object: Members): void {
    const names = Object.keys(object);
    this.#written.set(JSON.stringify(names), names);
    for (const member of Object.entries(object)) this.#writtenMembers.add(contentOf(member));
  }

  #noteAdded(value: unknown): void {
    if (isObject(value)) {
      this.#added.add(contentOf(value));
      this.#noteWritten(value);
    }
    if (typeof value === "object" && value !== null) {
      for (const part of Object.values(value)) this.#noteAdded(part);
    }
  }
}
