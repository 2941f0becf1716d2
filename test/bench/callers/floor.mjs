// A reference: the same three requests on Node's own modules alone, with no checks or retries.
import { randomUUID } from "node:crypto";
import { getCredentials, send } from "../bare-requests.mjs";

const { env } = process;

export const handler = () => get(`/banking/v1/issuers/${env.D1_ISSUER_ID}/cards/card-1`);

export async function get(path) {
  const { accessToken, identity } = await getCredentials();
  return send(env.D1_BASE_URL + path, {
    ...identity,
    method: "GET",
    headers: { authorization: `Bearer ${accessToken}`, "x-correlation-id": randomUUID() },
  });
}
