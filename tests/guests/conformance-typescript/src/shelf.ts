// Fields, storage, the alarm, errors, variables and HTTP.

import { actor, alarm, type Context, http, type Integer, TorporError } from "torpor-sdk";
import { type Draw, draw, explode } from "./common.js";

export interface Item {
  label: string;
  size: "small" | "large";
  weights: number[];
  note?: string | null;
}

@actor
export class Shelf {
  count: Integer = 0;
  rings: Integer = 0;

  /** Adds to the count. */
  add(amount: Integer): Integer {
    this.count += amount;
    return this.count;
  }

  get(): Integer {
    return this.count;
  }

  echoItem(item: Item, new_label?: string): Item {
    return { ...item, label: new_label ?? item.label };
  }

  writeThenRefuse(ctx: Context): void {
    this.count += 100;
    ctx.storage.put("doomed", true);
    throw new TorporError("out_of_stock", "too few left");
  }

  writeThenCrash(): void {
    this.count += 100;
    explode();
  }

  say(text: string): void {
    console.log(text);
  }

  identity(ctx: Context) {
    const caller = ctx.caller ? `${ctx.caller.class}/${ctx.caller.name}` : null;
    return { app: ctx.app, class: ctx.class, name: ctx.name, caller };
  }

  variable(ctx: Context, name: string): string {
    return ctx.var(name);
  }

  draw(): Draw {
    return draw();
  }

  put(ctx: Context, entries: Record<string, unknown>): void {
    ctx.storage.putMany(entries);
  }

  /** The value of a key, or null. */
  read(ctx: Context, key: string): unknown {
    return ctx.storage.get(key);
  }

  remove(ctx: Context, key: string): boolean {
    return ctx.storage.delete(key);
  }

  clear(ctx: Context): void {
    ctx.storage.deleteAll();
  }

  /** Pairs of a key and its value. */
  scan(ctx: Context, prefix: string, reverse: boolean, limit: Integer): [string, unknown][] {
    return ctx.storage.list({ prefix, reverse, limit });
  }

  /** Passes bytes through the key `raw`, and then through an artifact. */
  keepBytes(ctx: Context, octets: Integer[]) {
    ctx.storage.putBytes("raw", Uint8Array.from(octets));
    const digest = ctx.putArtifact(ctx.storage.getBytes("raw") ?? new Uint8Array());
    return { digest, octets: Array.from(ctx.artifact(digest) ?? []) };
  }

  /** Sets the alarm, and returns when it is due. */
  ringIn(ctx: Context, ms: Integer): Integer | undefined {
    ctx.alarm.setAfter(ms);
    return ctx.alarm.get();
  }

  /** Unsets the alarm, and returns when it is due. */
  silence(ctx: Context): Integer | undefined {
    ctx.alarm.delete();
    return ctx.alarm.get();
  }

  ringCount(): Integer {
    return this.rings;
  }

  @alarm
  ring(): void {
    this.rings += 1;
  }

  /** POSTs JSON with a query and the secret `api-key`. */
  post(ctx: Context, url: string, body: unknown) {
    const response = http.post(url, { query: { q: "a&b" }, bearer: ctx.secret("api-key"), json: body });
    return { status: response.status, mock: response.header("X-Mock"), body: response.json() };
  }

  browse(url: string) {
    const response = http.get(url);
    return { url: response.url, text: response.text(), json: response.json() };
  }

  /** GETs text, and fails for a status outside 2xx. */
  download(url: string, timeout_ms: Integer): string {
    return http.get(url, { timeoutMs: timeout_ms }).throwForStatus().text();
  }
}
