/// <reference path="../imports.d.ts" />
// The import `sql` of `torpor.wit`. It is apart from the others, so that only an app with SQL has it.

import rawSql from "torpor:runtime/sql@1.0.0";
import { guarded } from "../host.js";

export type Value =
  | { tag: "null" }
  | { tag: "integer"; val: bigint }
  | { tag: "real"; val: number }
  | { tag: "text"; val: string }
  | { tag: "blob"; val: Uint8Array };
export type Batch = { values: Value[]; cursor: number | null };
export type Outcome = { columns: string[]; rows: Batch; changes: bigint; lastRowId: bigint };

export const sql = guarded<{
  exec(query: string, parameters: Value[], names: string[]): Outcome;
  next(cursor: number): Batch;
  close(cursor: number): void;
  size(): bigint;
}>(rawSql);
