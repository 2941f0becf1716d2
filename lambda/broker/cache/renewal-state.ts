import type { D1BrokerError } from "../../core/errors.js";
import { type HeldToken, requestedAtMs } from "../shared/held-token.js";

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
  /** When a certificate was last tried, for which D1 may have issued a token that nobody holds. */
  readonly triedAtMs?: number;
}

/** A caller's word that D1 answered 401 to a token. */
export interface Rejection {
  readonly sha256: string;
  readonly atMs: number;
}

/** Marks the token if it is the one reported. One that D1 issued after the report stands, even with the same text. */
export function withRejection(state: RenewalState, rejection: Rejection | undefined): RenewalState {
  const { token } = state;
  if (!rejection || token?.sha256 !== rejection.sha256 || requestedAtMs(token) > rejection.atMs) return state;
  return { ...state, token: { ...token, rejected: true } };
}

export function withToken(state: RenewalState, token: HeldToken, nowMs: number): RenewalState {
  return { token, replacedAtMs: state.token?.rejected ? nowMs : state.replacedAtMs, triedAtMs: state.triedAtMs };
}

export function withFailure(state: RenewalState, error: D1BrokerError, nowMs: number): RenewalState {
  return { ...state, failure: { error, count: (state.failure?.count ?? 0) + 1, atMs: nowMs } };
}

function later<T>(a: T | undefined, b: T | undefined, timeOf: (value: T) => number): T | undefined {
  return a === undefined || (b !== undefined && timeOf(b) > timeOf(a)) ? b : a;
}

/** Joins what two environments know. The newer token wins, so a late writer cannot bring back an older one. */
export function merge(a: RenewalState, b: RenewalState): RenewalState {
  // Of two copies of one token, the one that knows of a report stands.
  const token = b.token?.rejected ? later(b.token, a.token, requestedAtMs) : later(a.token, b.token, requestedAtMs);
  const failure = later(a.failure, b.failure, (failed) => failed.atMs);
  const overtaken = token && failure && requestedAtMs(token) >= failure.atMs;
  return {
    token,
    failure: overtaken ? undefined : failure,
    replacedAtMs: later(a.replacedAtMs, b.replacedAtMs, Number),
    triedAtMs: later(a.triedAtMs, b.triedAtMs, Number),
  };
}
