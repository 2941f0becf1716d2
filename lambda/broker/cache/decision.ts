import { isWithin, secondsLeft } from "../../core/async/clock.js";
import { amend, D1BrokerError } from "../../core/errors.js";
import { isDueForRefresh, isFresh, isUsable } from "../../core/freshness.js";
import { FORCED_EXCHANGE_INTERVAL_MS } from "../../core/protocol.js";
import { type HeldToken, requestedAtMs } from "../shared/held-token.js";
import { backOffMs } from "./back-off.js";
import type { Rejection, RenewalState } from "./renewal-state.js";

/** What one call wants. */
export interface Need {
  /** The schedule's call, which is told of a failure even while the held token will do. */
  readonly scheduled?: boolean;
  /** Asks for renewal ahead of need, once the token has less life than this. */
  readonly renewBeforeMs?: number;
  readonly minValidityMs?: number;
  readonly rejection?: Rejection;
}

/** What a call is told. */
export type Answer =
  | { readonly action: "serve"; readonly token: HeldToken; readonly afterFailure?: boolean }
  | { readonly action: "refuse"; readonly error: D1BrokerError };

/** `fallback` is the token that will do if no better one comes. */
export type Decision = Answer | { readonly action: "renew"; readonly fallback?: HeldToken };

/** A minimum this close to a token's whole life would need an exchange for nearly every call. */
const MIN_REUSE_MS = 5000;

function tokenTooShort(need: Need): D1BrokerError {
  const reason = `D1's tokens do not last long enough to leave ${(need.minValidityMs ?? 0) / 1000} s.`;
  return new D1BrokerError({ code: "TOKEN_TOO_SHORT", stage: "cache", reason });
}

function renewalBlockedBy({ token, failure }: RenewalState, need: Need, nowMs: number): D1BrokerError | undefined {
  // A back-off that began while the token still served must not be the reason for the first refusal.
  const outlastedToken = token && failure && isUsable(token, failure.atMs) && !isUsable(token, nowMs);
  const backOff = failure && !outlastedToken && secondsLeft(nowMs, failure.atMs, backOffMs(failure));
  if (failure && backOff) return amend(failure.error, { retryAfterSeconds: backOff });

  const tooShort = token && need.minValidityMs && token.lifetimeMs < need.minValidityMs + MIN_REUSE_MS;
  return tooShort && isFresh(token, nowMs) && !isFresh(token, nowMs, need.minValidityMs)
    ? tokenTooShort(need)
    : undefined;
}

/** Whether this call should spend its time on replacing a token that is still fresh. */
function wantsSuccessor(state: RenewalState, token: HeldToken, need: Need, nowMs: number): boolean {
  const { failure, replacedAtMs, triedAtMs } = state;
  const coolingDown = replacedAtMs !== undefined && isWithin(nowMs, replacedAtMs, FORCED_EXCHANGE_INTERVAL_MS);
  // If a new token ends older ones, a trial has ended this one, and the limit must not keep it in service.
  const overtaken = triedAtMs !== undefined && triedAtMs > requestedAtMs(token);
  const replace = token.rejected === true && (!coolingDown || overtaken);
  const due = need.renewBeforeMs !== undefined && isDueForRefresh(token, nowMs, need.renewBeforeMs);
  // While renewal is failing, a caller for whom the token works does not wait for another try.
  const bystander = !need.scheduled && need.rejection?.sha256 !== token.sha256;
  return (replace || due) && !(failure && bystander);
}

/** What to do for a call, from one reading of the clock. */
export function decide(state: RenewalState, need: Need, nowMs: number): Decision {
  const { token } = state;
  if (token && isFresh(token, nowMs, need.minValidityMs) && !wantsSuccessor(state, token, need, nowMs)) {
    return { action: "serve", token };
  }
  const fallback = token && isUsable(token, nowMs, need.minValidityMs) ? token : undefined;
  const error = renewalBlockedBy(state, need, nowMs);
  if (!error) return { action: "renew", fallback };
  return fallback && !need.scheduled
    ? { action: "serve", token: fallback, afterFailure: true }
    : { action: "refuse", error };
}

/** The same for a call that has had its renewal, and gets no second one. */
export function decideAfterRenewal(state: RenewalState, need: Need, nowMs: number): Answer {
  const decision = decide(state, need, nowMs);
  if (decision.action !== "renew") return decision;
  if (decision.fallback) return { action: "serve", token: decision.fallback };
  return { action: "refuse", error: state.failure?.error ?? tokenTooShort(need) };
}
