import { withTimeout } from "../../core/async/timeout.js";
import { JWT_BEARER_GRANT, TOKEN_PATH } from "../../core/environments.js";
import type { Identity } from "../../core/identity/identity.js";
import type { HttpReply, HttpRequest } from "../../core/mtls/connection.js";
import type { BrokerSettings } from "../../core/settings/broker.js";
import { attemptTimeoutMs, type Call } from "../shared/call.js";
import type { BrokerParts } from "./parts.js";

const MAX_REPLY_BYTES = 65_536;

/** A token request and whatever D1 answered. */
export interface Exchange {
  readonly identity: Identity;
  readonly assertion: string;
  readonly reply: HttpReply;
  readonly sentAtMs: number;
  readonly receivedAtMs: number;
}

function tokenRequest(settings: BrokerSettings, assertion: string, call: Call): HttpRequest {
  const fields = { grant_type: JWT_BEARER_GRANT, assertion };
  const asJson = settings.requestEncoding === "json";
  return {
    method: "POST",
    path: TOKEN_PATH,
    headers: {
      "content-type": asJson ? "application/json" : "application/x-www-form-urlencoded",
      accept: "application/json",
      "x-correlation-id": call.correlationId,
    },
    body: asJson ? JSON.stringify(fields) : new URLSearchParams(fields).toString(),
    maxReplyBytes: MAX_REPLY_BYTES,
    stage: "exchange",
  };
}

/** Sends an assertion to D1's token endpoint, once. */
export async function sendAssertion(
  { settings, connect, clock, telemetry }: BrokerParts,
  identity: Identity,
  assertion: string,
  call: Call,
): Promise<Exchange> {
  const request = tokenRequest(settings, assertion, call);
  const sentAtMs = clock.now();
  try {
    const connection = await connect(identity, call);
    const limit = { timeoutMs: attemptTimeoutMs(call, clock), stage: "exchange", service: "D1" } as const;
    const sending = withTimeout(clock, limit, (signal) => connection.send(request, signal));
    const reply = await sending.finally(() => connection.close());
    return { identity, assertion, reply, sentAtMs, receivedAtMs: clock.now() };
  } finally {
    telemetry.metric("Exchanges");
    telemetry.metric("ExchangeLatency", clock.now() - sentAtMs);
  }
}
