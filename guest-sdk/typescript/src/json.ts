// JSON in and out.

import { hopeless, Raised } from "./error.js";

/** What is wrong with a value that JSON would change silently. */
function loss(value: unknown): string | undefined {
  switch (typeof value) {
    case "number":
      return Number.isFinite(value) ? undefined : `${value}; use a finite number, or null`;
    case "bigint":
      return "a bigint; use a number or a string";
    case "function":
    case "symbol":
      return `a ${typeof value}; use plain data`;
    case "object": {
      if (value === null || Array.isArray(value)) return undefined;
      const kind = Object.prototype.toString.call(value).slice(8, -1);
      if (kind === "Object") return undefined;
      if (kind === "Promise") return "a Promise; await it";
      if (kind === "Date") return "a Date; use its getTime() or toISOString()";
      return `of type ${kind}; use an array or a plain object`;
    }
    default:
      return undefined;
  }
}

function strictly(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const fault = loss(this[key]);
  if (fault) throw new TypeError(`${key ? `\`${key}\`` : "it"} is ${fault}`);
  return value;
}

/** JSON that reads back as the same value, but that `undefined` is null or is left out. */
export function encode(value: unknown, code = "invalid_json"): string {
  try {
    return JSON.stringify(value ?? null, strictly);
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    throw hopeless(code, `a value has no JSON form: ${error.message}`);
  }
}

/** Parses text that need not be JSON. `what` names it in the error. */
export function decode<T>(json: string, what: string): T {
  try {
    return JSON.parse(json);
  } catch (error) {
    throw new Raised("invalid_json", `${what} is not JSON: ${(error as Error).message}`);
  }
}
