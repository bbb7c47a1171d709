// Values on their way to the host. The bindings trap on one of the wrong type, with no traceback.

/** A moment: a date, or milliseconds since the Unix epoch. */
export type Time = Date | number;

function refuse(wanted: string, value: unknown): never {
  const found = typeof value === "number" || value == null ? value : `a value of type ${typeof value}`;
  throw new TypeError(`expected ${wanted}, but got ${found}`);
}

/** Half of a surrogate pair becomes U+FFFD. */
export function text(value: string): string {
  return typeof value === "string" ? value.toWellFormed() : refuse("a string", value);
}

export function bytes(value: Uint8Array): Uint8Array {
  return value instanceof Uint8Array ? value : refuse("a Uint8Array", value);
}

export function whole(value: number, max = Number.MAX_SAFE_INTEGER): number {
  const fits = Number.isInteger(value) && value >= 0 && value <= max;
  return fits ? value : refuse(`a whole number from 0 to ${max}`, value);
}

export function u32(value: number): number {
  return whole(value, 2 ** 32 - 1);
}

/** Rounded up, so that nothing happens early. What is negative counts as none. */
export function ms(value: Time): number {
  const number = value instanceof Date ? value.getTime() : value;
  if (typeof number !== "number" || Number.isNaN(number)) refuse("milliseconds", number);
  return Math.min(Math.max(Math.ceil(number), 0), Number.MAX_SAFE_INTEGER);
}

export function bigMs(value: Time): bigint {
  return BigInt(ms(value));
}

export function optional<T, R>(value: T | undefined, lower: (value: T) => R): R | null {
  return value == null ? null : lower(value);
}

/** Refuses an option that would be ignored. The compiler finds those only where the options are written in the call. */
export function refuseUnknown<T extends object>(options: T, known: readonly (keyof T & string)[]): void {
  for (const name of Object.keys(options)) {
    if (!known.some((one) => one === name)) {
      throw new TypeError(`there is no option \`${name}\`; choose among ${known.join(", ")}`);
    }
  }
}
