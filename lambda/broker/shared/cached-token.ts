import type { TokenLife } from "../../core/freshness.js";

/** A token as the broker keeps it. */
export interface CachedToken extends TokenLife {
  readonly accessToken: string;
  readonly sha256: string;
  readonly scope?: string;
  /** The key that signed its assertion. */
  readonly kid?: string;
  /** The version of the secret whose certificate D1 issued it to. */
  readonly secretVersionId?: string;
  /** A caller has reported that D1 answers 401 to it. It is served until there is a replacement. */
  readonly rejected?: boolean;
}

/** No token is trusted for longer than a day, whatever `expires_in` says. */
export const MAX_LIFETIME_MS = 86_400_000;

export function requestedAtMs(token: CachedToken): number {
  return token.expiresAtMs - token.lifetimeMs;
}

export function expiresAt(token: CachedToken): string {
  return new Date(token.expiresAtMs).toISOString();
}
