// A call that already has all that it needs may wait for something better, such as a newer token. That wait must leave
// the call the time to be made.
import type { Clock } from "../../core/async/clock.js";
import { withTimeout } from "../../core/async/timeout.js";

/** A caller's own signal, or Lambda's timeout of 3 s, is a deadline that the client cannot see. */
export const MAX_OPTIONAL_WAIT_MS = 1000;

/** What limits a call's waits. */
export interface WaitLimits {
  readonly signal?: AbortSignal;
  readonly deadlineMs?: number;
  /**
   * How much of the time until that deadline the wait may take.
   * @default 0.25
   */
  readonly share?: number;
}

export function optionalWaitMs(
  clock: Clock,
  { deadlineMs = Number.POSITIVE_INFINITY, share = 0.25 }: WaitLimits,
): number {
  return Math.min(MAX_OPTIONAL_WAIT_MS, (deadlineMs - clock.now()) * share);
}

/** Gives the result of work, or `undefined` if it fails or takes longer than the call can spare. */
export async function waitOptionally<T>(
  clock: Clock,
  limits: WaitLimits,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T | undefined> {
  const { signal } = limits;
  const limit = { timeoutMs: optionalWaitMs(clock, limits), signal, stage: "cache", service: "AWS" } as const;
  try {
    return await withTimeout(clock, limit, work);
  } catch {
    signal?.throwIfAborted();
    return undefined;
  }
}
