// The two requests that a service makes to its sidecar for a CVV, on a connection that it keeps.
import { Client } from "undici";
import { CREDENTIALS_PATH } from "../open-by-hand.mjs";

const sidecar = new Client(process.env.D1_PROXY_URL);
const headers = { authorization: `Bearer ${process.env.D1_PROXY_TOKEN}` };

export async function handler() {
  const credentials = await sidecar.request({ method: "GET", path: CREDENTIALS_PATH, headers });
  const body = await credentials.body.text();
  const card = await sidecar.request({ method: "POST", path: "/_proxy/decrypt", headers, body });
  return card.body.json();
}
