// A reference: the same token made by hand with the SDK, with no checks.
import { createHash, randomUUID } from "node:crypto";
import { KMSClient, SignCommand } from "@aws-sdk/client-kms";
import { toHalf } from "../token-request.mjs";

const { D1_LOGIN_ISSUER_ID: iss, D1_LOGIN_AUDIENCE: aud, D1_LOGIN_SCOPE: scope, D1_LOGIN_KEYS } = process.env;
const kms = new KMSClient();

export async function handler() {
  const [{ kid, keyArn: KeyId }] = JSON.parse(D1_LOGIN_KEYS);
  const iat = Math.floor(Date.now() / 1000);
  const parts = [
    { alg: "ES256", kid },
    { iss, aud, scope, sub: "holder-1", jti: randomUUID(), iat, exp: iat + 180 },
  ];
  const input = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  const Message = createHash("sha256").update(input).digest();
  const { Signature: der } = await kms.send(
    new SignCommand({ KeyId, Message, MessageType: "DIGEST", SigningAlgorithm: "ECDSA_SHA_256" }),
  );
  const halves = [der.subarray(4, 4 + der[3]), der.subarray(6 + der[3])].map(toHalf);
  return { token: `${input}.${Buffer.concat(halves).toString("base64url")}` };
}
