// The types that the actor and the page share.

export type Order = { id: string; item: string; cents: number; status: "shipped" | "delivered" | "refunded" };

/** Something that the agent follows up on. */
export type Case = { id: number; topic: string };

export type Account = { orders: Order[]; cases: Case[]; memories: string[] };
