import { createHash } from "node:crypto";

/** Whether a value can go into an `Authorization` header as it is. */
export function isAccessToken(value: unknown): value is string {
  return typeof value === "string" && /^[\x21-\x7e]+$/.test(value);
}

/** How a token is named in `rejectedTokenSha256`. */
export function tokenSha256(accessToken: string): string {
  return createHash("sha256").update(accessToken).digest("hex");
}
