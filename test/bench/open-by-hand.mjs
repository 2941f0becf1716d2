// What the references have in common: a JWE opened with no checks, given the way to KMS.
import { createDecipheriv, createHash } from "node:crypto";

export const CREDENTIALS_PATH = `/banking/v2/issuers/${process.env.D1_ISSUER_ID}/cards/card-1/credentials`;

const SPKI_PREFIX = Buffer.from("3059301306072a8648ce3d020106082a8648ce3d03010703420004", "hex");
const KDF_INFO = Buffer.from("000000074132353647434d000000000000000000000100", "hex");
const decode = (text) => Buffer.from(text, "base64url");

export async function openByHand(jwe, derive) {
  const [header, , iv, ciphertext, tag] = jwe.split(".");
  const { epk } = JSON.parse(decode(header));
  const [{ keyArn: KeyId }] = JSON.parse(process.env.D1_DECRYPTION_KEYS);
  const PublicKey = Buffer.concat([SPKI_PREFIX, decode(epk.x), decode(epk.y)]);
  const secret = await derive({ KeyId, KeyAgreementAlgorithm: "ECDH", PublicKey });
  const key = createHash("sha256")
    .update(Buffer.of(0, 0, 0, 1))
    .update(secret)
    .update(KDF_INFO)
    .digest();
  const decipher = createDecipheriv("aes-256-gcm", key, decode(iv)).setAAD(Buffer.from(header)).setAuthTag(decode(tag));
  return JSON.parse(Buffer.concat([decipher.update(decode(ciphertext)), decipher.final()]));
}
