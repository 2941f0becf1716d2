import { isWithin } from "../../core/async/clock.js";
import { STANDARD_LIFETIME_MS } from "../../core/freshness.js";
import { type Identity, isCurrent } from "../../core/identity/identity.js";
import type { RejectionConfidence } from "../../core/mtls/certificate-rejection.js";
import { type D1Token, FORCED_EXCHANGE_INTERVAL_MS } from "../../core/protocol.js";

/**
 * A version of the secret that is presented instead of the one that a token names: only with that token, and for a
 * limited time.
 */
export interface FallbackCertificate {
  readonly identity: Identity;
  readonly accessToken: string;
  readonly sinceMs: number;
  readonly forMs: number;
  /** D1 has answered a call that presented it. Until then it is a candidate, which only one call tries. */
  readonly confirmed: boolean;
}

/** All that decides which certificate a client presents. */
export interface CertificateState {
  /** The last version that a token named, or with a broker that names none, the current one when it was read. */
  readonly named?: { readonly identity: Identity; readonly sinceMs: number };
  readonly fallback?: FallbackCertificate;
}

/** `ifUnreadable` is the identity to present if the named version cannot be read. */
export type CertificateDecision =
  | { readonly action: "present" | "try"; readonly identity: Identity }
  | { readonly action: "read"; readonly ifUnreadable?: Identity };

/** Where the broker names no version, a renewed certificate is picked up within this time. */
const REREAD_MS = 300_000;

function unlessExpired<T extends { readonly identity: Identity }>(entry: T | undefined, nowMs: number): T | undefined {
  return entry && isCurrent(entry.identity.leaf, nowMs) ? entry : undefined;
}

/** Which certificate goes with a token. */
export function decideCertificate(state: CertificateState, token: D1Token, nowMs: number): CertificateDecision {
  const fallback = unlessExpired(state.fallback, nowMs);
  const isFallbackInForce =
    fallback?.accessToken === token.accessToken && isWithin(nowMs, fallback.sinceMs, fallback.forMs);
  if (isFallbackInForce) return { action: fallback.confirmed ? "present" : "try", identity: fallback.identity };

  const named = unlessExpired(state.named, nowMs);
  if (named) {
    const wanted = token.secretVersionId;
    const isUpToDate = wanted ? named.identity.versionId === wanted : isWithin(nowMs, named.sinceMs, REREAD_MS);
    if (isUpToDate) return { action: "present", identity: named.identity };
  }
  return { action: "read", ifUnreadable: fallback?.confirmed ? fallback.identity : named?.identity };
}

/** When D1 issued a token, if it has the usual life. */
export function issuedAtMs({ expiresAt }: D1Token): number {
  return Date.parse(expiresAt) - STANDARD_LIFETIME_MS;
}

/** What suggests that D1 rejected the certificate. */
export interface RejectionEvidence {
  readonly confidence: RejectionConfidence;
  /** The request was not carried out, and can go again. */
  readonly canResend: boolean;
  /** An earlier call with the same token failed in the same way. */
  readonly isRepeated?: boolean;
}

/**
 * Decides when to try the secret's current version as a candidate, after D1 seems to have rejected the version that the
 * token names. The candidate may itself be bad, so another call is risked on it only with strong evidence.
 */
export function whenToTryCandidate(
  { confidence, canResend, isRepeated }: RejectionEvidence,
  token: D1Token,
  nowMs: number,
) {
  if (canResend) return "in this call";
  // A bare 403 may be one of D1's business rules.
  if (confidence === "possible") return "never";
  // A new token shows that D1 took the named version a moment ago, so one failure is not enough.
  const isTokenNew = isWithin(nowMs, issuedAtMs(token), FORCED_EXCHANGE_INTERVAL_MS);
  return isTokenNew && !isRepeated ? "never" : "in the next call";
}
