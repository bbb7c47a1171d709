// SQLite's values, on their way to and from the host.

import { text } from "../lower.js";
import type { Value } from "./host.js";

/** The value of a column. An integer that a `number` cannot hold exactly is a `bigint`. */
export type SqlValue = ArrayBuffer | string | number | bigint | null;

/** A parameter. A boolean is 1 or 0, `undefined` is `NULL`, and a `Float32Array` or an array of numbers is a vector. */
export type SqlBinding = SqlValue | ArrayBufferView | readonly number[] | boolean | undefined;

const BINDABLE = "a string, a number, a bigint, a boolean, null, bytes or an array of numbers";

function integer(value: bigint): Value {
  if (BigInt.asIntN(64, value) === value) return { tag: "integer", val: value };
  throw new RangeError(`${value} does not fit SQLite's signed 64-bit integers; bind it as a string`);
}

function blob({ buffer, byteOffset, byteLength }: ArrayBufferView): Value {
  return { tag: "blob", val: new Uint8Array(buffer, byteOffset, byteLength) };
}

export function lower(value: unknown): Value {
  switch (typeof value) {
    case "string":
      return { tag: "text", val: text(value) };
    case "number":
      return Number.isSafeInteger(value) ? { tag: "integer", val: BigInt(value) } : { tag: "real", val: value };
    case "bigint":
    case "boolean":
      return integer(BigInt(value));
  }
  if (value == null) return { tag: "null" };
  if (value instanceof ArrayBuffer) return blob(new Uint8Array(value));
  // Its bytes would pass for a vector of twice the length.
  if (value instanceof Float64Array) {
    throw new TypeError("a vector has 32-bit floats; bind `Float32Array.from(array)`, or `array.buffer` for its bytes");
  }
  if (ArrayBuffer.isView(value)) return blob(value);
  if (Array.isArray(value) && value.every((item) => typeof item === "number")) return blob(new Float32Array(value));
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  throw new TypeError(`this ${kind} cannot be a parameter of SQL; bind ${BINDABLE}`);
}

export function lift(value: Value): SqlValue {
  switch (value.tag) {
    case "null":
      return null;
    case "integer": {
      const number = Number(value.val);
      return Number.isSafeInteger(number) ? number : value.val;
    }
    case "blob":
      return value.val.buffer as ArrayBuffer;
    default:
      return value.val;
  }
}
