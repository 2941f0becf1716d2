import type { D1BrokerError } from "../../core/errors.js";
import { type CachedToken, requestedAtMs } from "../shared/cached-token.js";

export interface RememberedFailure {
  readonly error: D1BrokerError;
  /** Failed renewals in a row. */
  readonly count: number;
  readonly atMs: number;
}

/** All that decides whether to renew. One copy is in memory, and with the shared cache another in the table. */
export interface RenewalState {
  readonly token?: CachedToken;
  readonly failure?: RememberedFailure;
  /** When a rejected token was last replaced. */
  readonly replacedAtMs?: number;
  /** When the last certificate trial ran. D1 may have issued a token for it that was not cached. */
  readonly triedAtMs?: number;
}

/** A caller's report that D1 answered 401 to a token. */
export interface TokenRejection {
  readonly sha256: string;
  readonly atMs: number;
}

/** Marks the reported token as rejected, unless D1 issued it after the report (D1 may issue the same token again). */
export function withRejection(state: RenewalState, rejection: TokenRejection | undefined): RenewalState {
  const { token } = state;
  if (!rejection || token?.sha256 !== rejection.sha256) return state;
  const wasIssuedAgain = requestedAtMs(token) > rejection.atMs;
  if (wasIssuedAgain) return state;
  return { ...state, token: { ...token, rejected: true } };
}

export function withToken(state: RenewalState, token: CachedToken, nowMs: number): RenewalState {
  return { token, replacedAtMs: state.token?.rejected ? nowMs : state.replacedAtMs, triedAtMs: state.triedAtMs };
}

export function withFailure(state: RenewalState, error: D1BrokerError, nowMs: number): RenewalState {
  return { ...state, failure: { error, count: (state.failure?.count ?? 0) + 1, atMs: nowMs } };
}

function later<T>(a: T | undefined, b: T | undefined, timeOf: (value: T) => number): T | undefined {
  if (a === undefined) return b;
  if (b === undefined) return a;
  return timeOf(b) > timeOf(a) ? b : a;
}

/** Merges the state of two execution environments. The newer token wins, so a late writer cannot bring back an older one. */
export function merge(a: RenewalState, b: RenewalState): RenewalState {
  // If both have the same token, keep the copy that is marked as rejected.
  const token = b.token?.rejected ? later(b.token, a.token, requestedAtMs) : later(a.token, b.token, requestedAtMs);
  const failure = later(a.failure, b.failure, (failed) => failed.atMs);
  const failureIsObsolete = token && failure && requestedAtMs(token) >= failure.atMs;
  return {
    token,
    failure: failureIsObsolete ? undefined : failure,
    replacedAtMs: later(a.replacedAtMs, b.replacedAtMs, Number),
    triedAtMs: later(a.triedAtMs, b.triedAtMs, Number),
  };
}
