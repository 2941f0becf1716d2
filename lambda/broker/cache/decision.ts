import { isWithin, secondsLeft } from "../../core/async/clock.js";
import { amend, D1BrokerError } from "../../core/errors.js";
import { isDueForRefresh, isFresh, isUsable } from "../../core/freshness.js";
import { FORCED_EXCHANGE_INTERVAL_MS } from "../../core/protocol.js";
import { type CachedToken, requestedAtMs } from "../shared/cached-token.js";
import type { RememberedFailure, RenewalState, TokenRejection } from "./renewal-state.js";

/** What one invocation requires of the token. */
export interface TokenRequirements {
  /** The invocation is the scheduled refresh. It fails if renewal fails, even while the cached token is still valid. */
  readonly scheduled?: boolean;
  /** Asks for renewal ahead of need, once the token has less life than this. */
  readonly renewBeforeMs?: number;
  readonly minValidityMs?: number;
  readonly rejection?: TokenRejection;
}

/** A decision that ends the invocation. */
export type FinalDecision =
  | { readonly action: "serve"; readonly token: CachedToken; readonly afterFailure?: boolean }
  | { readonly action: "refuse"; readonly error: D1BrokerError };

/** `fallback` is the token to serve if the renewal fails. */
export type Decision = FinalDecision | { readonly action: "renew"; readonly fallback?: CachedToken };

/** A minimum this close to a token's whole life would need an exchange for nearly every call. */
const MIN_REUSE_MS = 5000;

const FIRST_BACK_OFF_MS = 2000;
const MAX_BACK_OFF_MS = 60_000;

/**
 * Capped at 30 s, or 60 s with Retry-After, so that service is back within 60 s of a fault's end even if attempts hung.
 */
function backOffMs({ error, count }: RememberedFailure): number {
  const exponentialMs = Math.min(FIRST_BACK_OFF_MS * 2 ** (count - 1), MAX_BACK_OFF_MS / 2);
  return Math.min(Math.max(exponentialMs, (error.retryAfterSeconds ?? 0) * 1000), MAX_BACK_OFF_MS);
}

function tokenTooShort(required: TokenRequirements): D1BrokerError {
  const reason = `D1's tokens do not last long enough to leave ${(required.minValidityMs ?? 0) / 1000} s.`;
  return new D1BrokerError({ code: "TOKEN_TOO_SHORT", stage: "cache", reason });
}

function renewalBlockedBy(
  { token, failure }: RenewalState,
  required: TokenRequirements,
  nowMs: number,
): D1BrokerError | undefined {
  if (failure) {
    // If the token has run out since the last failure, ignore the back-off and try once more before refusing callers.
    const tokenRanOut = token && isUsable(token, failure.atMs) && !isUsable(token, nowMs);
    const retryAfterSeconds = secondsLeft(nowMs, failure.atMs, backOffMs(failure));
    if (retryAfterSeconds > 0 && !tokenRanOut) return amend(failure.error, { retryAfterSeconds });
  }

  const { minValidityMs } = required;
  if (!token || !minValidityMs) return undefined;
  const isLifetimeTooShort = token.lifetimeMs < minValidityMs + MIN_REUSE_MS;
  const failsOnlyThisMinimum = isFresh(token, nowMs) && !isFresh(token, nowMs, minValidityMs);
  return isLifetimeTooShort && failsOnlyThisMinimum ? tokenTooShort(required) : undefined;
}

/** Whether this call should spend its time on replacing a token that is still fresh. */
function shouldRenewEarly(
  state: RenewalState,
  token: CachedToken,
  required: TokenRequirements,
  nowMs: number,
): boolean {
  const { failure, replacedAtMs, triedAtMs } = state;
  const isRateLimited = replacedAtMs !== undefined && isWithin(nowMs, replacedAtMs, FORCED_EXCHANGE_INTERVAL_MS);
  // A certificate trial gets a new token, which may have invalidated this one. The rate limit then does not apply.
  const mayBeRevokedByTrial = triedAtMs !== undefined && triedAtMs > requestedAtMs(token);
  const needsReplacing = token.rejected === true && (!isRateLimited || mayBeRevokedByTrial);
  const isDue = required.renewBeforeMs !== undefined && isDueForRefresh(token, nowMs, required.renewBeforeMs);
  // While renewal is failing, a caller for whom the token works does not wait for another try.
  const isUnaffected = !required.scheduled && required.rejection?.sha256 !== token.sha256;
  if (failure && isUnaffected) return false;
  return needsReplacing || isDue;
}

/** What to do for a call, from one reading of the clock. */
export function decide(state: RenewalState, required: TokenRequirements, nowMs: number): Decision {
  const { token } = state;
  const hasFreshToken = token !== undefined && isFresh(token, nowMs, required.minValidityMs);
  if (hasFreshToken && !shouldRenewEarly(state, token, required, nowMs)) return { action: "serve", token };
  const fallback = token && isUsable(token, nowMs, required.minValidityMs) ? token : undefined;
  const error = renewalBlockedBy(state, required, nowMs);
  if (!error) return { action: "renew", fallback };
  if (fallback && !required.scheduled) return { action: "serve", token: fallback, afterFailure: true };
  return { action: "refuse", error };
}

/** Decides again after a renewal attempt. An invocation renews only once. */
export function decideAfterRenewal(state: RenewalState, required: TokenRequirements, nowMs: number): FinalDecision {
  const decision = decide(state, required, nowMs);
  if (decision.action !== "renew") return decision;
  if (decision.fallback) return { action: "serve", token: decision.fallback };
  return { action: "refuse", error: state.failure?.error ?? tokenTooShort(required) };
}
