import { secondsLeft } from "../core/clock.js";
import { amend, D1BrokerError } from "../core/errors.js";
import { isDueForRefresh, isFresh, isUsable } from "../core/freshness.js";
import { type HeldToken, requestedAtMs } from "./held-token.js";
import { backOffMs } from "./retry-policy.js";

export interface RememberedFailure {
  readonly error: D1BrokerError;
  /** Failed renewals in a row. */
  readonly count: number;
  readonly atMs: number;
}

/** All that decides whether to renew. One copy is in memory, and with the shared cache another in the table. */
export interface RenewalState {
  readonly token?: HeldToken;
  readonly failure?: RememberedFailure;
  /** When a rejected token was last replaced. */
  readonly replacedAtMs?: number;
}

/** What one call wants. */
export interface Need {
  /** The schedule renews earlier than a caller does. */
  readonly scheduled?: boolean;
  readonly minValidityMs?: number;
  readonly rejection?: { readonly sha256: string; readonly atMs: number };
}

/** A caller can force an exchange, by reporting a token or by a diagnosis, only this often. */
export const FORCED_EXCHANGE_INTERVAL_MS = 30_000;

/** A minimum this close to a token's whole life would need an exchange for nearly every call. */
const MIN_REUSE_MS = 5000;

function liveToken({ token }: RenewalState): HeldToken | undefined {
  return token?.rejected ? undefined : token;
}

/** The token, if it meets the need with no renewal. */
export function freshToken(state: RenewalState, need: Need, nowMs: number): HeldToken | undefined {
  const token = liveToken(state);
  const meets = token && (need.scheduled ? !isDueForRefresh(token, nowMs) : isFresh(token, nowMs, need.minValidityMs));
  return meets ? token : undefined;
}

/** The token, if it will do when there is no better one. */
export function usableToken(state: RenewalState, need: Need, nowMs: number): HeldToken | undefined {
  const token = liveToken(state);
  return token && isUsable(token, nowMs, need.minValidityMs) ? token : undefined;
}

export function tokenTooShort(need: Need): D1BrokerError {
  const reason = `D1's tokens do not last long enough to leave ${(need.minValidityMs ?? 0) / 1000} s.`;
  return new D1BrokerError({ code: "TOKEN_TOO_SHORT", stage: "cache", reason });
}

/** Why no renewal may start now, if there is a reason. */
export function obstacle(state: RenewalState, need: Need, nowMs: number): D1BrokerError | undefined {
  const { token, failure, replacedAtMs } = state;
  const backOff = failure && secondsLeft(nowMs, failure.atMs, backOffMs(failure.error, failure.count));
  if (failure && backOff) return amend(failure.error, { retryAfterSeconds: backOff });

  if (token?.rejected) {
    const retryAfterSeconds =
      replacedAtMs === undefined ? 0 : secondsLeft(nowMs, replacedAtMs, FORCED_EXCHANGE_INTERVAL_MS);
    const reason = "The held token was reported rejected, and another rejected one was replaced less than 30 s ago.";
    return retryAfterSeconds
      ? new D1BrokerError({ code: "RATE_LIMITED", stage: "cache", reason, retryAfterSeconds })
      : undefined;
  }
  const tooShort = token && need.minValidityMs && token.lifetimeMs < need.minValidityMs + MIN_REUSE_MS;
  return tooShort && isFresh(token, nowMs) ? tokenTooShort(need) : undefined;
}

export function shouldRenew(state: RenewalState, need: Need, nowMs: number): boolean {
  return !freshToken(state, need, nowMs) && !obstacle(state, need, nowMs);
}

/** Marks the token if it is the one reported. One that D1 issued after the report stands, even with the same text. */
export function withRejection(state: RenewalState, { rejection }: Need): RenewalState {
  const { token } = state;
  if (!rejection || token?.sha256 !== rejection.sha256 || requestedAtMs(token) > rejection.atMs) return state;
  return { ...state, token: { ...token, rejected: true } };
}

export function withToken(state: RenewalState, token: HeldToken, nowMs: number): RenewalState {
  return { token, replacedAtMs: state.token?.rejected ? nowMs : state.replacedAtMs };
}

export function withFailure(state: RenewalState, error: D1BrokerError, nowMs: number): RenewalState {
  return { ...state, failure: { error, count: (state.failure?.count ?? 0) + 1, atMs: nowMs } };
}

function later<T>(a: T | undefined, b: T | undefined, timeOf: (value: T) => number): T | undefined {
  return a === undefined || (b !== undefined && timeOf(b) > timeOf(a)) ? b : a;
}

/** Joins what two environments know. The newer token wins, so a late writer cannot bring back an older one. */
export function merge(a: RenewalState, b: RenewalState): RenewalState {
  const token = later(a.token, b.token, (held) => requestedAtMs(held) + (held.rejected ? 0.5 : 0));
  const failure = later(a.failure, b.failure, (failed) => failed.atMs);
  const overtaken = token && failure && requestedAtMs(token) >= failure.atMs;
  return {
    token,
    failure: overtaken ? undefined : failure,
    replacedAtMs: later(a.replacedAtMs, b.replacedAtMs, Number),
  };
}
