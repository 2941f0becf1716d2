import { isWithin } from "../../core/async/clock.js";
import { STANDARD_LIFETIME_MS } from "../../core/freshness.js";
import type { Refusal } from "../../core/http/certificate-rejection.js";
import { type Identity, isCurrent } from "../../core/identity/identity.js";
import { type D1Token, FORCED_EXCHANGE_INTERVAL_MS } from "../../core/protocol.js";

/** Another version than the one that a token names. It goes with that token alone, and for a limited time. */
export interface StandIn {
  readonly identity: Identity;
  readonly accessToken: string;
  readonly sinceMs: number;
  readonly forMs: number;
  /** D1 has answered a call that presented it. Until then it is given to one call, and forgotten. */
  readonly proven: boolean;
}

/** All that decides which certificate a client presents. */
export interface CertificateState {
  /** The last version that a token named, or with a broker that names none, the current one when it was read. */
  readonly named?: { readonly identity: Identity; readonly sinceMs: number };
  readonly standIn?: StandIn;
}

/** `fallback` is the identity that will do if the right one cannot be read. */
export type CertificateDecision =
  | { readonly action: "present" | "try"; readonly identity: Identity }
  | { readonly action: "read"; readonly fallback?: Identity };

/** Where the broker names no version, a renewed certificate is picked up within this time. */
const REREAD_MS = 300_000;

/** Which certificate goes with a token. */
export function decideCertificate(state: CertificateState, token: D1Token, nowMs: number): CertificateDecision {
  const standIn = state.standIn && isCurrent(state.standIn.identity.leaf, nowMs) ? state.standIn : undefined;
  if (standIn?.accessToken === token.accessToken && isWithin(nowMs, standIn.sinceMs, standIn.forMs)) {
    return { action: standIn.proven ? "present" : "try", identity: standIn.identity };
  }
  const named = state.named && isCurrent(state.named.identity.leaf, nowMs) ? state.named : undefined;
  const wanted = token.secretVersionId;
  if (named && (wanted ? named.identity.versionId === wanted : isWithin(nowMs, named.sinceMs, REREAD_MS))) {
    return { action: "present", identity: named.identity };
  }
  return { action: "read", fallback: standIn?.proven ? standIn.identity : named?.identity };
}

/** When D1 issued a token, if it has the usual life. */
export function issuedAtMs({ expiresAt }: D1Token): number {
  return Date.parse(expiresAt) - STANDARD_LIFETIME_MS;
}

/** A sign that D1 refused the certificate. */
export interface Sign {
  readonly refusal: Refusal;
  /** The request was not carried out, and can go again. */
  readonly canResend: boolean;
  /** An earlier call with the same token met one too. */
  readonly isRepeated?: boolean;
}

/**
 * Whether to try the secret's current version, when D1 seems to refuse the named one and the broker has no other
 * token. The current one may be the bad one, so a healthy call is put at risk only for a good reason.
 */
export function decideTrial({ refusal, canResend, isRepeated }: Sign, token: D1Token, nowMs: number) {
  if (canResend) return "in this call";
  // A bare 403 may be one of D1's business rules. A new token shows that D1 took the named version a moment ago.
  const isNew = isWithin(nowMs, issuedAtMs(token), FORCED_EXCHANGE_INTERVAL_MS);
  return refusal === "possible" || (isNew && !isRepeated) ? "never" : "in the next call";
}
