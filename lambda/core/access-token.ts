import { createHash } from "node:crypto";

/** Whether a value can go into an `Authorization` header as it is. */
export function isAccessToken(value: unknown): value is string {
  return typeof value === "string" && /^[\x21-\x7e]+$/.test(value);
}

/** How a token is named in `rejectedTokenSha256`. */
export function tokenSha256(accessToken: string): string {
  return createHash("sha256").update(accessToken).digest("hex");
}

/** How logs name a token: the start of its SHA-256. */
export function fingerprint({ sha256 }: { readonly sha256: string }): string {
  return sha256.slice(0, 12);
}
