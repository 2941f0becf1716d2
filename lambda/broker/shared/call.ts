import type { Clock } from "../../core/async/clock.js";

/** One invocation of the broker, as every step sees it. */
export interface Call {
  readonly correlationId: string;
  /** Every step ends by this time, which is before Lambda would kill the process. */
  readonly deadlineMs: number;
  /** There is a fallback token, so the deadline is short. */
  readonly hasFallback?: boolean;
}

/** Short enough that a 10 s invocation survives one hung call and repeats it. */
const ATTEMPT_TIMEOUT_MS = 3000;

/** While an environment is busy, Lambda sends other callers to new ones, which have no token. */
const HURRIED_MS = 3000;

/** Leaves a hasFallback call time for a second signature or the next key. */
const HURRIED_SIGN_TIMEOUT_MS = 1000;

/** Shortens the deadline of an invocation that has a fallback token. */
export function withFallbackDeadline(call: Call, nowMs: number): Call {
  return { ...call, deadlineMs: Math.min(call.deadlineMs, nowMs + HURRIED_MS), hasFallback: true };
}

/** How long the next network call may take. */
export function attemptTimeoutMs(call: Call, clock: Clock): number {
  return Math.min(ATTEMPT_TIMEOUT_MS, call.deadlineMs - clock.now());
}

/** How long the next signature may take. */
export function signTimeoutMs(call: Call, clock: Clock): number {
  return Math.min(call.hasFallback ? HURRIED_SIGN_TIMEOUT_MS : ATTEMPT_TIMEOUT_MS, attemptTimeoutMs(call, clock));
}
