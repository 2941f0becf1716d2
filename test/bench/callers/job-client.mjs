import { D1CardCipher } from "d1-token-broker/card-data";
import { D1Client, d1Path } from "d1-token-broker/client";

export const d1 = new D1Client();
const cipher = new D1CardCipher();

export async function handler() {
  const response = await d1.fetch(d1Path`/banking/v2/issuers/${process.env.D1_ISSUER_ID}/cards/card-1/credentials`);
  return cipher.decrypt((await response.json()).encryptedData);
}
