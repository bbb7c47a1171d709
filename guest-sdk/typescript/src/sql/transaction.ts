// A part of a turn that can be undone by itself: SQL by a savepoint, and keys by putting back what they held.

import * as host from "../host.js";
import { transactions } from "../storage.js";
import { sql } from "./host.js";

function execute(statement: string): void {
  sql.exec(`${statement} torpor_transaction`, [], []);
}

export function transactionSync<T>(body: () => T): T {
  execute("SAVEPOINT");
  const outer = transactions.innermost;
  const saved = new Map<string, Uint8Array | null>();
  transactions.innermost = saved;
  try {
    const result = body();
    if (typeof (result as { then?: unknown } | undefined)?.then === "function") {
      throw new TypeError("a transaction cannot wait; remove `async` from its callback, since SQL needs no `await`");
    }
    for (const [key, value] of saved) {
      if (outer && !outer.has(key)) outer.set(key, value);
    }
    return result;
  } catch (error) {
    for (const [key, value] of saved) {
      if (value) host.storage.put([{ key, value }]);
      else host.storage.delete([key]);
    }
    execute("ROLLBACK TO");
    throw error;
  } finally {
    transactions.innermost = outer;
    execute("RELEASE");
  }
}
