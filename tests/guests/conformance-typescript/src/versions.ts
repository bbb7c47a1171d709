// Three versions of one class. The tests move an actor from one to another.

import { actor, type Context, type Integer, type Migration } from "torpor-sdk";

interface Address {
  city: string;
}

interface Line {
  sku: string;
  count: Integer;
}

@actor
export class CustomerV1 {
  balance: Integer = 0;
  address: Address = { city: "" };
  lines: Line[] = [];

  deposit(amount: Integer): Integer {
    this.balance += amount;
    return this.balance;
  }

  relocate(city: string): void {
    this.address = { city };
  }

  setLines(lines: Line[]): void {
    this.lines = lines;
  }

  /** Storage has no types here, so a value has all its members. */
  relocateStored(ctx: Context, city: string, afresh: boolean): void {
    const address = ctx.storage.get<Address>("address");
    ctx.storage.put("address", afresh ? { city } : { ...address, city });
  }
}

type FullAddress = Address & { zip: string | null };
type NotedLine = Line & { note?: string };

/** It has more members, at each depth. */
@actor
export class CustomerV2 {
  balance: Integer = 0;
  email = "";
  card = 0n;
  address: FullAddress = { city: "", zip: null };
  lines: NotedLine[] = [];

  fill(ctx: Context, email: string, address: FullAddress, lines: NotedLine[]): void {
    this.email = email;
    this.address = address;
    this.lines = lines;
    ctx.storage.put("address", address);
  }

  setCard(card: bigint): bigint {
    this.card = card;
    return this.card;
  }

  getEmail(): string {
    return this.email;
  }
}

const renameBalance: Migration = (fields) => {
  fields.cents = fields.balance;
  delete fields.balance;
};

const convertToCentsAndDropLines: Migration = (fields) => {
  if (fields.cents < 0) throw new Error("it is overdrawn");
  fields.cents *= 100;
  delete fields.lines;
};

@actor({ migrations: [renameBalance, convertToCentsAndDropLines] })
export class CustomerV3 {
  cents: Integer = 0;

  getCents(): Integer {
    return this.cents;
  }
}
