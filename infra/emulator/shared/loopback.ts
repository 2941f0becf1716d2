import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { AddressInfo, Server, Socket } from "node:net";
import { buffer } from "node:stream/consumers";

/** A request with its body read. */
export interface Incoming {
  readonly message: IncomingMessage;
  readonly url: URL;
  readonly body: Buffer;
}

export interface Outgoing {
  readonly status: number;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: string | Uint8Array;
}

/** Answers a request. "reset" breaks the connection, and "hang" leaves it waiting. */
export type Responder = (request: Incoming) => Promise<Outgoing | "reset" | "hang">;

export interface Listening {
  readonly port: number;
  /** Connections that are open now. */
  readonly sockets: ReadonlySet<Socket>;
  close(): Promise<void>;
}

export function json(status: number, body: unknown, headers?: Outgoing["headers"]): Outgoing {
  return { status, headers: { "content-type": "application/json", ...headers }, body: JSON.stringify(body) };
}

/** Adapts a responder to Node's servers. `Date` follows the emulator's clock. */
export function requestListener(respond: Responder, now: () => number) {
  return async (message: IncomingMessage, response: ServerResponse): Promise<void> => {
    try {
      const body = await buffer(message);
      const reply = await respond({ message, body, url: new URL(`http://emulator${message.url}`) });
      if (reply === "reset") message.socket.destroy();
      if (typeof reply === "string") return;
      response.writeHead(reply.status, { date: new Date(now()).toUTCString(), ...reply.headers }).end(reply.body);
    } catch (error) {
      response.writeHead(500).end(`The emulator failed: ${error instanceof Error ? error.name : "Error"}`);
    }
  };
}

/** Listens on 127.0.0.1 and on nothing else, by default on a free port. */
export async function listen(server: Server, port = 0): Promise<Listening> {
  const sockets = new Set<Socket>();
  server.on("connection", (socket) => {
    sockets.add(socket);
    socket.on("close", () => sockets.delete(socket));
  });
  server.listen(port, "127.0.0.1");
  await once(server, "listening");
  return {
    port: (server.address() as AddressInfo).port,
    sockets,
    close() {
      for (const socket of sockets) socket.destroy();
      return new Promise((resolve) => server.close(() => resolve()));
    },
  };
}
