// A reference: undici's own pool with the same limit, and one TLS context for all its connections.
import { randomUUID } from "node:crypto";
import { createSecureContext } from "node:tls";
import { Agent, fetch } from "undici";
import { getCredentials } from "../bare-requests.mjs";
import { timedBurst } from "../timed-burst.mjs";

const { env } = process;

export async function handler() {
  const { accessToken, identity } = await getCredentials();
  const dispatcher = new Agent({ connections: 128, connect: { secureContext: createSecureContext(identity) } });
  const url = `${env.D1_BASE_URL}/banking/v1/issuers/${env.D1_ISSUER_ID}/cards/card-1`;
  return timedBurst(async () => {
    const headers = { authorization: `Bearer ${accessToken}`, "x-correlation-id": randomUUID() };
    return (await fetch(url, { dispatcher, headers })).json();
  });
}
