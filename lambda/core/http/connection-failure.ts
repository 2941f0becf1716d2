import { D1BrokerError, type D1ErrorFields, type D1ErrorStage } from "../errors.js";
import { type Identity, summarise } from "../identity/identity.js";
import { errorName } from "../outside-data.js";

/** How far a request got before it failed. */
export interface Progress {
  /** The request may have been written, and so carried out. */
  sent: boolean;
  /** The server has answered on this connection, so it accepted the certificate. */
  accepted: boolean;
}

export interface FailureContext extends Readonly<Progress> {
  readonly origin: string;
  readonly identity: Identity;
  /** The stage to name once the connection stands. */
  readonly stage: D1ErrorStage;
}

const CERTIFICATE_ALERT = /ALERT_(?:\w*CERTIFICATE|UNKNOWN_CA|ACCESS_DENIED|HANDSHAKE_FAILURE|DECRYPT_ERROR)/;
const UNTRUSTED_SERVER = /CERT_|_CERT$|^UNABLE_TO_|^INVALID_(?:CA|PURPOSE)$|^UND_ERR_PRX_TLS$/;
const CLOSED = new Set(["UND_ERR_SOCKET", "ECONNRESET", "EPIPE"]);

function explain(error: unknown, context: FailureContext): D1ErrorFields {
  const { origin, identity, sent, accepted, stage } = context;
  const name = errorName(error);
  const { subject, expiresAt } = summarise(identity.leaf, 0);
  const certificate = `the client certificate "${subject}" (expires ${expiresAt})`;

  if (CERTIFICATE_ALERT.test(name)) {
    return { code: "CLIENT_CERTIFICATE_REFUSED", stage: "connect", reason: `${origin} refused ${certificate}.` };
  }
  if (UNTRUSTED_SERVER.test(name)) {
    const reason = `The certificate of ${origin} could not be verified (${name}).`;
    return { code: "SERVER_CERTIFICATE_UNTRUSTED", stage: "connect", reason };
  }
  // Under TLS 1.3 the client finishes its handshake first, so a refusal arrives as a closed socket.
  if (CLOSED.has(name) && !accepted) {
    const reason = `${origin} closed the connection without answering. The likely cause is that it refuses ${certificate}.`;
    return { code: "D1_CONNECTION_CLOSED", stage: "connect", reason };
  }
  if (name === "HTTPParserError" || name.startsWith("HPE_") || name === "UND_ERR_HEADERS_OVERFLOW") {
    return { code: "D1_BAD_REPLY", stage, reason: `${origin} did not answer in valid HTTP.` };
  }
  if (sent) return { code: "D1_UNREACHABLE", stage, reason: `The connection to ${origin} broke (${name}).` };
  const proxyStatus = /^Proxy response \((\d{3})\)/.exec(error instanceof Error ? error.message : "")?.[1];
  const reason = proxyStatus
    ? `The proxy answered ${proxyStatus} when asked for a tunnel to ${origin}.`
    : `Could not connect to ${origin} (${name}).`;
  return { code: "D1_UNREACHABLE", stage: "connect", reason };
}

/** Turns a socket, TLS or proxy failure into an error that names its likely cause. */
export function connectionFailure(error: unknown, context: FailureContext): D1BrokerError {
  if (error instanceof D1BrokerError) return error;
  return new D1BrokerError({ ...explain(error, context), upstreamError: errorName(error) });
}
