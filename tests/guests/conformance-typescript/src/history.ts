// The ledger, projections and triggers.

import { actor, type Context, fact, http, type Integer, projection, trigger } from "torpor-sdk";

const Deposited = fact<{ owner: string; cents: Integer }>("account.deposited");

/** A row for each owner but `nobody`. */
const Balance = projection("balance", {
  version: 1,
  reads: [Deposited],
  initial: () => ({ cents: 0 }),
  identity: ({ payload }) => (payload.owner === "nobody" ? undefined : payload.owner),
  reduce: (row, { payload }) => ({ cents: row.cents + payload.cents }),
});

/** POSTs to a URL, and then lingers. */
const Charge = trigger("charge", {
  cancellation: "cooperative",
  acquire(work, input: { url: string; linger_ms: Integer }) {
    const { intent, mode } = work;
    const response = http.post(input.url, { headers: { "idempotency-key": intent.key }, json: { mode } });
    const receipt = response.throwForStatus().text();
    work.pause(input.linger_ms);
    return receipt;
  },
  commit(turn, _input, receipt) {
    turn.ledger.append("account.charged", { receipt, intent: turn.intent.id });
  },
  commitCancelled(turn) {
    turn.ledger.append("account.spared", { intent: turn.intent.id });
  },
});

@actor({ facts: [Deposited], projections: [Balance] })
export class Account {
  deposit(ctx: Context, owner: string, cents: Integer): Integer {
    return ctx.ledger.append(Deposited, { owner, cents });
  }

  depositLater(ctx: Context, owner: string, cents: Integer, ms: Integer): Integer {
    return ctx.schedule(Date.now() + ms, Deposited, { owner, cents });
  }

  /** The last deposits, the newest first, as pairs of `seq` and cents. */
  latest(ctx: Context, limit: Integer): [Integer, Integer][] {
    const facts = ctx.ledger.read({ kind: Deposited, reverse: true, limit });
    return facts.map(({ seq, payload }) => [seq, payload.cents]);
  }

  balance(ctx: Context, owner: string): Integer | undefined {
    return ctx.ledger.row(Balance, owner)?.cents;
  }

  balances(ctx: Context): [string, Integer][] {
    return ctx.ledger.rows(Balance).map(([owner, row]) => [owner, row.cents]);
  }

  charge(ctx: Context, url: string, linger_ms: Integer): Integer {
    return ctx.enqueue(Charge, { url, linger_ms });
  }

  cancelCharge(ctx: Context, id: Integer): void {
    ctx.cancelIntent(id);
  }
}
