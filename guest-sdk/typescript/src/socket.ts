// WebSockets, which stay open while their actor sleeps. Changes and sends take effect when the turn commits.

import { Raised } from "./error.js";
import * as host from "./host.js";
import { decode, encode, encodeFaithfully, parse } from "./json.js";
import { bytes, text, whole } from "./lower.js";
import { fromUtf8 } from "./platform/text.js";

/** One message from a socket. */
export class Frame {
  /** Its text, or the bytes of a binary message. */
  readonly data: string | Uint8Array;

  constructor(data: string | Uint8Array) {
    this.data = data;
  }

  /** Its content as text. */
  text(): string {
    return typeof this.data === "string" ? this.data : fromUtf8(this.data);
  }

  /** Its content as JSON, which is not checked against `T`. */
  json<T = unknown>(): T {
    return decode(this.text(), "the message");
  }
}

/** How a socket closed. */
export interface Closed {
  /** The close code; 1006 if the connection broke. */
  code: number;
  /** The reason that came with it. */
  reason: string;
}

function send(to: host.Audience, data: string | Uint8Array): void {
  const frame: host.Frame =
    typeof data === "string" ? { tag: "text", val: text(data) } : { tag: "binary", val: bytes(data) };
  host.sockets.send(to, frame);
}

/** Some of the actor's sockets. */
export class Sockets {
  readonly #audience: host.Audience;

  constructor(audience: host.Audience) {
    this.#audience = audience;
  }

  /** The actor's sockets that have this tag. */
  tagged(tag: string): Sockets {
    return new Sockets({ tag: "tagged", val: text(tag) });
  }

  /** The one with this id, if it is open. */
  get(id: string): Socket | undefined {
    return new Sockets({ tag: "one", val: text(id) }).list()[0];
  }

  /** Each of them. */
  list(): Socket[] {
    return host.sockets.find(this.#audience).map(({ id }) => new Socket(id));
  }

  /** Sends each of them text or bytes. */
  send(data: string | Uint8Array): void {
    send(this.#audience, data);
  }

  /** Sends each of them a value as JSON text. */
  sendJson(value: unknown): void {
    this.send(encode(value));
  }
}

/** One client's socket. */
export class Socket {
  /** Its id. */
  readonly id: string;

  constructor(id: string) {
    this.id = id;
  }

  /** Sends text or bytes. If the socket has closed, nothing happens. */
  send(data: string | Uint8Array): void {
    send({ tag: "one", val: this.id }, data);
  }

  /** Sends a value as JSON text. */
  sendJson(value: unknown): void {
    this.send(encode(value));
  }

  /** Its tags. */
  tags(): string[] {
    return this.#find().tags;
  }

  /** Replaces its tags, of which it can have ten. */
  setTags(tags: readonly string[]): void {
    host.sockets.setTags(this.id, tags.map(text));
  }

  /** What was attached to it; null at first. */
  attachment<T = unknown>(): T {
    return parse(this.#find().attachment);
  }

  /** Keeps up to 16 KiB of JSON with it, for as long as it is open. */
  setAttachment(attachment: unknown): void {
    host.sockets.setAttachment(this.id, encodeFaithfully(attachment));
  }

  /** What its ticket vouches for; null if it came with a token. */
  claims<T = unknown>(): T {
    return parse(this.#find().claims);
  }

  /** The subprotocols that its client offers, the favourite first. Only the open handler sees any. */
  offeredProtocols(): string[] {
    return host.sockets.offeredProtocols(this.id);
  }

  /** Accepts one of the offered subprotocols, in the open handler. It throws for any other. */
  setProtocol(protocol: string): void {
    host.sockets.setProtocol(this.id, text(protocol));
  }

  /** The subprotocol that was accepted. */
  protocol(): string | undefined {
    return host.sockets.protocol(this.id) ?? undefined;
  }

  /** Closes it after what was sent to it. The code is 1000, or from 3000 to 4999. */
  close(code = 1000, reason = ""): void {
    host.sockets.close(this.id, whole(code, 0xffff), text(reason));
  }

  #find(): host.Socket {
    const [found] = host.sockets.find({ tag: "one", val: this.id });
    if (!found) throw new Raised("not_found", "the socket has closed");
    return found;
  }
}
