import type { Clock } from "../../core/async/clock.js";
import { SLOW_REQUEST_MS } from "../../core/aws/sdk-options.js";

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

/** With a usable token to fall back on, the broker spends no longer than this on a new one. */
const FALLBACK_TIMEOUT_MS = 3000;

/** Shortens the deadline. While this environment is busy, Lambda sends callers to new ones that have no token. */
export function withFallbackDeadline(call: Call, nowMs: number): Call {
  return { ...call, deadlineMs: Math.min(call.deadlineMs, nowMs + FALLBACK_TIMEOUT_MS), hasFallback: true };
}

/** How long the next network call may take. */
export function attemptTimeoutMs(call: Call, clock: Clock): number {
  return Math.min(ATTEMPT_TIMEOUT_MS, call.deadlineMs - clock.now());
}

/** How long the next signature may take. A short deadline must leave time for a retry or the next key. */
export function signTimeoutMs(call: Call, clock: Clock): number {
  return Math.min(call.hasFallback ? SLOW_REQUEST_MS : ATTEMPT_TIMEOUT_MS, attemptTimeoutMs(call, clock));
}
