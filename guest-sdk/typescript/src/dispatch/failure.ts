// What the host is told of something that was thrown.

import { type Failure, Raised, TorporError } from "../error.js";
import { console, show } from "../platform/console.js";

/**
 * A `TorporError` keeps its code and message. Anything else is a bug, whose traceback goes to the log
 * and, unless the error is for a `stranger` on a socket or a stream, into the message.
 */
export function toFailure(thrown: unknown, stranger = false): Failure {
  if (thrown instanceof TorporError) {
    const met = thrown instanceof Raised;
    if (met && thrown.code !== "cancelled") console.error(thrown);
    // Passed on from a call that this code made: it is not its own caller who erred.
    const code = met && thrown.code === "invalid_arguments" ? "call_failed" : String(thrown.code);
    const message = String(thrown.message).toWellFormed();
    return { code: code.toWellFormed(), message, permanent: Boolean(thrown.permanent) };
  }
  const account = thrown instanceof Error ? show(thrown) : `${show(thrown)} was thrown, and is no Error`;
  console.error(account);
  const message = stranger ? "the handler failed; see the app's log" : account.toWellFormed();
  return { code: "guest_error", message, permanent: false };
}
