// A reference: one round trip to each service, on connections that are kept however long they are idle.
import { randomUUID } from "node:crypto";
import { Agent } from "node:https";
import { derive, getCredentials, send } from "../bare-requests.mjs";
import { CREDENTIALS_PATH, openByHand } from "../open-by-hand.mjs";

export { ownWork as prepare } from "../own-work.mjs";

const awsAgent = new Agent({ keepAlive: true });
const ready = getCredentials().then(({ accessToken, identity }) => ({
  accessToken,
  agent: new Agent({ ...identity, keepAlive: true }),
}));

export async function handler() {
  const { accessToken, agent } = await ready;
  const headers = { authorization: `Bearer ${accessToken}`, "x-correlation-id": randomUUID() };
  const { encryptedData } = await send(process.env.D1_BASE_URL + CREDENTIALS_PATH, { method: "GET", agent, headers });
  return openByHand(encryptedData, (input) => derive(input, awsAgent));
}
