// A reference: the job by hand, keeping the token, the certificate and the libraries' connections between calls.
import { randomUUID } from "node:crypto";
import { DeriveSharedSecretCommand, KMSClient } from "@aws-sdk/client-kms";
import { fetch, Pool } from "undici";
import { getCredentials } from "../bare-requests.mjs";
import { CREDENTIALS_PATH, openByHand } from "../open-by-hand.mjs";

export { ownWork as prepare } from "../own-work.mjs";

const kms = new KMSClient();
const derive = async (input) => (await kms.send(new DeriveSharedSecretCommand(input))).SharedSecret;
const ready = getCredentials().then(({ accessToken, identity }) => ({
  accessToken,
  // An Agent would forget its TLS session along with its last connection.
  dispatcher: new Pool(process.env.D1_BASE_URL, { connect: identity }),
}));

export async function handler() {
  const { accessToken, dispatcher } = await ready;
  const headers = { authorization: `Bearer ${accessToken}`, "x-correlation-id": randomUUID() };
  const response = await fetch(process.env.D1_BASE_URL + CREDENTIALS_PATH, { dispatcher, headers });
  return openByHand((await response.json()).encryptedData, derive);
}
