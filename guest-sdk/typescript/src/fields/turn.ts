// An actor's fields: loaded once for each instance, and saved by each turn that changes them.

import * as host from "../host.js";
import { fromUtf8, toUtf8 } from "../platform/text.js";
import type { Class } from "../registry.js";
import { Fields } from "./fields.js";

/** The host drops the instance, and this with it, after a turn that fails. */
let loaded: Fields | undefined;

/** Runs `method` on the actor, and saves what it changed. */
export function turn<R>(known: Class, method: (actor: object) => R): R {
  if (!loaded) {
    const stored = host.storage.loadFields();
    loaded = new Fields(known, stored ? fromUtf8(stored) : "null");
  }
  const result = method(loaded.actor);
  const changes = loaded.changes();
  if (changes !== undefined) host.storage.saveFields(toUtf8(changes));
  if (loaded.differsFromStored) loaded = undefined;
  return result;
}
