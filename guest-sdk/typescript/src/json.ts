// JSON in and out. An integer that a `number` cannot hold exactly is a `bigint`.

import { hopeless, Raised } from "./error.js";

/** The engine's access to the text of numbers, which TypeScript's library does not declare yet. */
const exact = JSON as unknown as {
  parse(json: string, revive: (key: string, value: unknown, context: { source?: string }) => unknown): unknown;
  rawJSON(text: string): unknown;
};

/** Whether a bigint is so small that its JSON is read as a number. */
export function isSmall(value: bigint): boolean {
  return Number.isSafeInteger(Number(value));
}

function isLarge(value: unknown): value is number {
  return typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER;
}

/** What is wrong with a value that JSON would change silently. */
function loss(value: unknown): string | undefined {
  switch (typeof value) {
    case "number":
      return Number.isFinite(value) ? undefined : `${value}; use a finite number, or null`;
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

/** What an object would lose if the app read it again, though others can take its JSON. */
function lossOfMethods(value: unknown): string | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  if (typeof (value as { toJSON?: unknown }).toJSON === "function") {
    return "an object with `toJSON`, and would come back as the result of that; convert it first";
  }
  let prototype = Object.getPrototypeOf(value);
  while (prototype && prototype !== Object.prototype && prototype !== Array.prototype) {
    if (Reflect.ownKeys(prototype).some((key) => key !== "constructor")) {
      return `a ${value.constructor?.name}, and would come back without its methods; use plain data`;
    }
    prototype = Object.getPrototypeOf(prototype);
  }
  return undefined;
}

function lossOfSmallBigint(value: unknown): string | undefined {
  const isLost = typeof value === "bigint" && isSmall(value);
  return isLost ? `the bigint ${value}, and would come back as a number; keep it as a string` : undefined;
}

function write(value: unknown, code: string, faultOf: (value: unknown) => string | undefined): string {
  if (typeof value === "string" || Number.isSafeInteger(value)) return JSON.stringify(value);
  function replace(this: Record<string, unknown>, key: string, part: unknown): unknown {
    const given = this[key];
    // Most parts are such, and this spares them the calls below.
    if (typeof given === "string" || Number.isSafeInteger(given)) return part;
    const fault = faultOf(given);
    if (fault) throw new TypeError(`${key ? `\`${key}\`` : "it"} is ${fault}`);
    if (typeof part === "bigint") return exact.rawJSON(String(part));
    // In digits alone it would be read as a bigint.
    return isLarge(part) ? exact.rawJSON(part.toExponential()) : part;
  }
  try {
    return JSON.stringify(value ?? null, replace);
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    throw hopeless(code, `a value has no JSON form: ${error.message}`);
  }
}

/** JSON for someone else to read. `undefined` is null or is left out. */
export function encode(value: unknown): string {
  return write(value, "invalid_json", loss);
}

/** As `encode`, for a value that the app reads again with no type to go by, and that must then be the same. */
export function encodeFaithfully(value: unknown): string {
  return write(value, "invalid_json", (part) => loss(part) ?? lossOfMethods(part) ?? lossOfSmallBigint(part));
}

/** As `encodeFaithfully`, for fields. Their types tell a small bigint from a number. */
export function encodeField(name: string, value: unknown): string {
  try {
    return write(value, "invalid_fields", (part) => loss(part) ?? lossOfMethods(part));
  } catch (error) {
    if (!(error instanceof Raised)) throw error;
    throw hopeless(error.code, `\`${name}\` cannot be saved, since ${error.message}`);
  }
}

/** Parses JSON without rounding an integer. */
export function parse<T>(json: string): T {
  // Reviving is slow, and no integer with fewer digits needs it.
  if (json.length < 16 || !/\d{16}/.test(json)) return JSON.parse(json);
  return exact.parse(json, (_key, value, { source = "" }) =>
    isLarge(value) && /^-?\d+$/.test(source) ? BigInt(source) : value,
  ) as T;
}

/** Parses text that need not be JSON. `what` names it in the error. */
export function decode<T>(json: string, what: string): T {
  try {
    return parse(json);
  } catch (error) {
    throw new Raised("invalid_json", `${what} is not JSON: ${(error as Error).message}`);
  }
}
