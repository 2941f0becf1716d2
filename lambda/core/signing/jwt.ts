import { createHash } from "node:crypto";
import { derToJose } from "./der-to-jose.js";

function encode(json: object): string {
  return Buffer.from(JSON.stringify(json)).toString("base64url");
}

/** Builds an ES256 JWT. `sign` gets its SHA-256 digest, and returns the signature as DER. */
export async function signJwt(
  kid: string,
  claims: object,
  sign: (digest: Buffer) => Promise<Uint8Array | undefined>,
): Promise<string> {
  const signingInput = `${encode({ alg: "ES256", typ: "JWT", kid })}.${encode(claims)}`;
  const der = await sign(createHash("sha256").update(signingInput).digest());
  return `${signingInput}.${derToJose(der ?? new Uint8Array()).toString("base64url")}`;
}
