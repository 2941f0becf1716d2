import type { IncomingHttpHeaders } from "node:http";
import type { TLSSocket } from "node:tls";
import type { Incoming } from "../shared/loopback.js";

/** A request to a D1 business API, as the emulator received it. */
export interface ReceivedRequest {
  readonly method: string;
  /** With its query. */
  readonly path: string;
  readonly headers: IncomingHttpHeaders;
  readonly body: string;
  /** The common name of the client's certificate. */
  readonly clientName: string;
  /** Tells one connection from another. */
  readonly clientPort: number | undefined;
}

const subjects = new WeakMap<TLSSocket, string>();

function peerSubject(socket: TLSSocket): string {
  const subject = subjects.get(socket) ?? socket.getPeerX509Certificate()?.subject ?? "";
  subjects.set(socket, subject);
  return subject;
}

export function describeRequest({ message, body }: Incoming): ReceivedRequest {
  const socket = message.socket as TLSSocket;
  return {
    method: message.method ?? "",
    path: message.url ?? "",
    headers: message.headers,
    body: body.toString(),
    clientName: /^CN=(.*)$/m.exec(peerSubject(socket))?.[1] ?? "",
    clientPort: socket.remotePort,
  };
}
