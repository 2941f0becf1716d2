import net from "node:net";
import tls, { type TLSSocket } from "node:tls";
import type { Identity } from "../identity/identity.js";
import { secureContextOf } from "../identity/secure-context.js";
import { type Endpoint, socketHost } from "../network/endpoint.js";
import { connectionFailure, type Phase } from "./connection-failure.js";

export interface OpenSocket {
  readonly socket: TLSSocket;
  /** The socket's first error. undici replaces a TLS alert with its own error about the close that follows. */
  firstError?: Error;
}

/** Connects to D1 and completes the TLS handshake. No request is sent, so this is always safe to repeat. */
export async function openSocket({ origin, proxy }: Endpoint, identity: Identity, signal: AbortSignal) {
  const url = new URL(origin);
  const host = socketHost(url);
  const secureContext = secureContextOf(identity);
  const tunnel = proxy && (await (await import("../network/proxy-tunnel.js")).openTunnel(proxy, url, signal));

  // TLS must open its own socket: Node replaces a connecting socket's handle when it goes on to a name's next address.
  const socket = tls.connect({
    socket: tunnel,
    port: Number(url.port || 443),
    host,
    servername: net.isIP(host) ? undefined : host,
    secureContext,
    // Stated outright, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn verification off.
    rejectUnauthorized: true,
    ALPNProtocols: ["http/1.1"],
  });
  socket.setNoDelay(true);
  const opened: OpenSocket = { socket };
  // Session keys are made as the certificate goes out. Only that moment is of interest, and not the keys.
  let phase: Phase = "connecting";
  socket.once("keylog", () => {
    phase = "unanswered";
  });
  signal.addEventListener("abort", () => socket.destroy());
  if (signal.aborted) socket.destroy();

  return new Promise<OpenSocket>((resolve, reject) => {
    const fail = (error: Error) => reject(connectionFailure(error, { origin, identity, phase, stage: "connect" }));
    const onClose = () => fail(opened.firstError ?? new Error("closed"));
    socket.once("close", onClose).on("error", (error: Error) => {
      opened.firstError ??= error;
    });
    socket.once("error", fail).once("secureConnect", () => {
      socket.off("close", onClose).off("error", fail);
      resolve(opened);
    });
  });
}
