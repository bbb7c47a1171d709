// The Fetch standard's `Headers`. As on other servers, a script can set and read any header.

export type HeadersInit = Headers | Iterable<Iterable<string>> | Record<string, string>;

export const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** The headers of a response that came from `fetch`, `Response.error` or `Response.redirect`. */
const immutable = new WeakSet<Headers>();

function nameOf(name: unknown): string {
  const text = `${name}`;
  if (!TOKEN.test(text)) throw new TypeError(`"${text}" is not a valid header name`);
  return text.toLowerCase();
}

function checkedValue(name: string, value: unknown): string {
  const given = `${value}`;
  if (/^[!-~](?:[ -~]*[!-~])?$/.test(given)) return given;
  const text = given.replace(/^[\t\n\r ]+|[\t\n\r ]+$/g, "");
  // The value is left out of the message, since it may be a credential.
  if (/[\0\n\r]/.test(text)) throw new TypeError(`the value of the header "${name}" has a line break or a NUL`);
  return text;
}

/** The values of some headers, by name in lower case. What is put here must be valid. */
export let valuesOf: (headers: Headers) => Map<string, string[]>;

/** Sets the `Content-Type` to a valid one, unless there is one. */
export let setDefaultType: (headers: Headers, type: string) => void;

export class Headers {
  /** By name in lower case. */
  readonly #values = new Map<string, string[]>();
  /** What iteration gives, kept until the next change. */
  #sorted: [string, string][] | undefined;

  static {
    valuesOf = (headers) => headers.#values;
    setDefaultType = (headers, type) => {
      if (headers.#values.has("content-type")) return;
      headers.#values.set("content-type", [type]);
      headers.#sorted = undefined;
    };
  }

  constructor(init?: HeadersInit) {
    if (init === undefined) return;
    if (typeof init !== "object" || init === null) {
      throw new TypeError("give headers as an object, or as a list of names and values");
    }
    if (!(Symbol.iterator in init)) {
      for (const name of Object.keys(init)) this.append(name, init[name] as string);
      return;
    }
    for (const pair of init) {
      const parts = typeof pair === "object" ? [...pair] : [];
      if (parts.length !== 2) throw new TypeError("each header needs exactly a name and a value");
      this.append(parts[0] as string, parts[1] as string);
    }
  }

  get [Symbol.toStringTag](): string {
    return "Headers";
  }

  #change(name: unknown): string {
    if (immutable.has(this)) throw new TypeError("these headers are immutable; copy them with `new Headers(headers)`");
    this.#sorted = undefined;
    return nameOf(name);
  }

  append(name: string, value: string): void {
    const key = this.#change(name);
    const checked = checkedValue(key, value);
    const values = this.#values.get(key);
    if (values) values.push(checked);
    else this.#values.set(key, [checked]);
  }

  set(name: string, value: string): void {
    const key = this.#change(name);
    this.#values.set(key, [checkedValue(key, value)]);
  }

  delete(name: string): void {
    this.#values.delete(this.#change(name));
  }

  get(name: string): string | null {
    return this.#values.get(nameOf(name))?.join(", ") ?? null;
  }

  has(name: string): boolean {
    return this.#values.has(nameOf(name));
  }

  getSetCookie(): string[] {
    return [...(this.#values.get("set-cookie") ?? [])];
  }

  #list(): [string, string][] {
    this.#sorted ??= [...this.#values.keys()].sort().flatMap((name) => {
      const values = this.#values.get(name) as string[];
      return (name === "set-cookie" ? values : [values.join(", ")]).map((value): [string, string] => [name, value]);
    });
    return this.#sorted;
  }

  *entries(): IterableIterator<[string, string]> {
    for (let at = 0; at < this.#list().length; at++) yield [...(this.#list()[at] as [string, string])];
  }

  *keys(): IterableIterator<string> {
    for (const [name] of this.entries()) yield name;
  }

  *values(): IterableIterator<string> {
    for (const [, value] of this.entries()) yield value;
  }

  [Symbol.iterator](): IterableIterator<[string, string]> {
    return this.entries();
  }

  forEach(visit: (value: string, name: string, headers: Headers) => void, self?: unknown): void {
    for (const [name, value] of this.entries()) visit.call(self, value, name, this);
  }
}

export function freeze(headers: Headers): void {
  immutable.add(headers);
}

/** A copy that is as mutable as the original. */
export function copyOf(headers: Headers): Headers {
  const copy = new Headers(headers);
  if (immutable.has(headers)) freeze(copy);
  return copy;
}
