// The built proxy function, with the two invocations that a caller makes for a CVV.
import { handler as proxy } from "../../dist/proxy-function/index.mjs";

export async function handler(_, context) {
  const path = `/banking/v2/issuers/${process.env.D1_ISSUER_ID}/cards/card-1/credentials`;
  const { body } = await proxy({ method: "GET", path }, context);
  return JSON.parse((await proxy({ method: "POST", path: "/_proxy/decrypt", body }, context)).body);
}
