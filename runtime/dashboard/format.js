// Numbers, times and names as people read them.

/** @import { ActorName, Page } from "./api.js" */

export const MINUTE_MS = 60_000;
export const HOUR_MS = 60 * MINUTE_MS;
export const DAY_MS = 24 * HOUR_MS;
export const NANOS_PER_USD = 1e9;

/** @param {number} amount */
export const count = (amount) => amount.toLocaleString("en-US");

/** @param {number} amount @param {string} noun */
export const plural = (amount, noun) => `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** The length of a list of which only a page is known. @param {Page<unknown>} page */
export const atLeast = (page) => `${page.items.length}${page.next ? "+" : ""}`;

/** Below a dollar it keeps three digits, since a call can cost a fraction of a cent. @param {number} dollars */
export function usd(dollars) {
  const digits = dollars > 0 && dollars < 1 ? Math.min(9, 2 - Math.floor(Math.log10(dollars))) : 2;
  return `$${dollars.toLocaleString("en-US", { minimumFractionDigits: 2, maximumFractionDigits: digits })}`;
}

/** @param {number} ms */
export function duration(ms) {
  /** @param {number} large @param {string} unit @param {number} small @param {string} part */
  const pair = (large, unit, small, part) => {
    const rest = Math.floor((ms % large) / small);
    return `${Math.floor(ms / large)} ${unit}${rest ? ` ${rest} ${part}` : ""}`;
  };
  if (ms < 1000) return `${Math.max(0, Math.round(ms))} ms`;
  if (ms < MINUTE_MS) return `${Number((ms / 1000).toFixed(ms < 10_000 ? 1 : 0))} s`;
  if (ms < HOUR_MS) return pair(MINUTE_MS, "min", 1000, "s");
  return ms < DAY_MS ? pair(HOUR_MS, "h", MINUTE_MS, "min") : pair(DAY_MS, "d", HOUR_MS, "h");
}

/** From a start to an end, or else until now. @param {Wire.Timestamp} start @param {Wire.Timestamp | null | undefined} end */
export const elapsed = (start, end) => duration((end ? Date.parse(end) : Date.now()) - Date.parse(start));

/** @param {Wire.Timestamp} time */
export function relative(time) {
  const ahead = Date.parse(time) - Date.now();
  const ms = Math.abs(ahead);
  if (ms < 2000) return "now";
  /** @type {[number, string][]} */
  const units = [
    [DAY_MS, "d"],
    [HOUR_MS, "h"],
    [MINUTE_MS, "min"],
  ];
  const [size, unit] = units.find(([size]) => ms >= size) ?? [1000, "s"];
  const span = `${Math.round(ms / size)} ${unit}`;
  return ahead > 0 ? `in ${span}` : `${span} ago`;
}

/** @param {number} ms */
export const clock = (ms) =>
  new Date(ms).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });

/** @param {number} ms */
export const day = (ms) => new Date(ms).toLocaleDateString([], { month: "short", day: "numeric" });

/** `timed_out` as "Timed out". @param {string} code */
export const words = (code) => code.charAt(0).toUpperCase() + code.slice(1).replaceAll("_", " ");

/** @param {string} text @param {number} length */
export const cut = (text, length) => (text.length > length ? `${text.slice(0, length - 1)}…` : text);

/** @param {string} id */
export const shortId = (id) => id.slice(0, 8);

/** @param {ActorName} actor */
export const actorName = (actor) => `${actor.class}/${actor.name}`;

/** The reverse of `actorName`. A name can have slashes of its own. @param {string} text @returns {ActorName} */
export function parseActor(text) {
  const [first, ...rest] = text.split("/");
  return { class: first, name: rest.join("/") };
}

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

const SIZE_UNITS = ["bytes", "KiB", "MiB", "GiB", "TiB"];

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(SIZE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const amount = (bytes / 1024 ** power).toLocaleString("en-US", { maximumFractionDigits: 1 });
  return `${amount} ${SIZE_UNITS[power]}`;
}
