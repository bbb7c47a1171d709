// Gives the engine the globals of `globals.d.ts`, before the app's modules are loaded.

import * as wasi from "../wasi.js";
import { crypto, random } from "./chance.js";
import { console } from "./console.js";
import { GuestPromise, queueMicrotask } from "./promise.js";
import { TextDecoder, TextEncoder } from "./text.js";

// The engine's own counts from a moment of the build.
const performance = { now: () => Number(wasi.clock.now()) / 1e6 };

const globals = { console, crypto, performance, queueMicrotask, TextDecoder, TextEncoder };
for (const [name, value] of Object.entries({ ...globals, Promise: GuestPromise, self: globalThis })) {
  Object.defineProperty(globalThis, name, { value, writable: true, configurable: true });
}
Math.random = random;
Object.assign(Error, { stackTraceLimit: 40 });
