// Compares fields with what comes back from their JSON.

import { hopeless } from "../error.js";
import type { Members } from "./unknown.js";

function isObject(value: unknown): value is Members {
  return typeof value === "object" && value !== null;
}

export class RoundTrip {
  /** The field in which each object was last seen, and in which check. */
  readonly #places = new WeakMap<object, { field: string; check: number }>();
  #check = 0;
  #hasSeenAll = false;

  /**
   * Whether the fields that `woken` has are in all ways those of `actor`. Throws if one has changed its type.
   *
   * They are not identical if `undefined` has become null, for example, or if two places that shared an array now have
   * one each.
   */
  isIdentical(actor: Members, woken: Members): boolean {
    this.#check++;
    const names = Object.keys(woken);
    // A changed field can share an object with one that has not changed since the actor woke.
    if (!this.#hasSeenAll && names.some((name) => isObject(actor[name]))) {
      this.#hasSeenAll = true;
      for (const name of Object.keys(actor).filter((name) => !names.includes(name))) {
        this.#compare(actor[name], actor[name], name);
      }
    }
    return names.map((name) => this.#compare(actor[name], woken[name], name)).every(Boolean);
  }

  #compare(value: unknown, back: unknown, field: string): boolean {
    if (!isObject(value) || !isObject(back)) {
      if (Object.is(value, back)) return true;
      if ((typeof value === "bigint") === (typeof back === "bigint")) return false;
      const change = `the ${typeof value} ${value} would come back as a ${typeof back}`;
      const message = `\`${field}\` would not be the same after a wake: ${change}; give it the type \`${typeof value}\` alone`;
      throw hopeless("invalid_fields", message);
    }
    const last = this.#places.get(value);
    this.#places.set(value, { field, check: this.#check });
    const isShared = last !== undefined && (last.field !== field || last.check === this.#check);
    const keys = Object.keys(back);
    let isIdentical =
      !isShared &&
      Object.getPrototypeOf(value) === Object.getPrototypeOf(back) &&
      Object.isExtensible(value) &&
      // An array's `length` is among its own keys.
      Reflect.ownKeys(value).length === keys.length + Number(Array.isArray(back));
    for (const key of keys) {
      const part = value[key];
      const isSamePrimitive = typeof part !== "object" && Object.is(part, back[key]);
      if (!isSamePrimitive && !this.#compare(part, back[key], field)) isIdentical = false;
    }
    return isIdentical;
  }
}
