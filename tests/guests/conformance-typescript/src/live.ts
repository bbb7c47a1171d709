// Sockets and streams.

import {
  actor,
  type Closed,
  type Context,
  type Frame,
  type Integer,
  onClose,
  onMessage,
  onOpen,
  type Socket,
  stream,
  TorporError,
} from "torpor-sdk";

@actor
export class Room {
  departures: string[] = [];

  @onOpen
  join(socket: Socket, nick: string): void {
    if (nick === "banned") throw new TorporError("unwelcome", "not you");
    const last = socket.offeredProtocols().at(-1);
    if (last !== undefined) {
      socket.setProtocol(last);
      socket.sendJson([socket.offeredProtocols(), socket.protocol()]);
    }
    socket.setTags([nick]);
    socket.setAttachment(nick);
    socket.sendJson({ tags: socket.tags(), claims: socket.claims() });
  }

  /** Bytes come back reversed, `bye` closes the socket, and other text goes to all. */
  @onMessage
  hear(ctx: Context, socket: Socket, { data }: Frame): void {
    if (typeof data !== "string") socket.send(data.toReversed());
    else if (data === "bye") socket.close(4001, "as asked");
    else ctx.sockets.send(`${socket.attachment()}: ${data}`);
  }

  @onClose
  leave(socket: Socket, closed: Closed): void {
    this.departures.push(`${socket.attachment()} ${closed.code} ${closed.reason}`);
  }

  /** Sends text to the sockets with a tag, and returns how many those are. */
  whisper(ctx: Context, tag: string, text: string): Integer {
    const sockets = ctx.sockets.tagged(tag);
    sockets.send(text);
    return sockets.list().length;
  }

  departed(): string[] {
    return this.departures;
  }
}

/** Sends back each frame after a prefix, until `end` or `fail`. Its output is how many it sent. */
export const Echo = stream("echo", {
  onDetach: "abort",
  serve(client, input: { prefix: string }) {
    for (let sent = 0; ; sent++) {
      const text = client.receiveFrame<string>();
      if (text === "end") return sent;
      if (text === "fail") throw new TorporError("garbled", "as asked");
      client.sendFrame(input.prefix + text);
    }
  },
  commit(turn, _input, ending) {
    const summary = {
      status: ending.status,
      sent: ending.status === "completed" ? ending.output : null,
      code: ending.status === "failed" ? ending.error.code : null,
    };
    turn.ledger.append("echo.ended", summary);
    return summary;
  },
});
