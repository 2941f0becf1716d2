// A call that already has all that it needs may wait for something better, such as a newer token. That wait must leave
// the call the time to be made.
import type { Clock } from "../../core/async/clock.js";
import { withTimeout } from "../../core/async/timeout.js";

/** A caller's own signal, or Lambda's timeout of 3 s, is a deadline that the client cannot see. */
const MAX_OPTIONAL_WAIT_MS = 1000;

const MAX_SHARE_OF_TIME_LEFT = 0.25;

/** What limits a call's waits. */
export interface WaitLimits {
  readonly signal?: AbortSignal;
  readonly deadlineMs?: number;
}

export function optionalWaitMs(clock: Clock, deadlineMs = Number.POSITIVE_INFINITY): number {
  return Math.min(MAX_OPTIONAL_WAIT_MS, (deadlineMs - clock.now()) * MAX_SHARE_OF_TIME_LEFT);
}

/** Gives the result of work, or `undefined` if it fails or takes longer than the call can spare. */
export async function waitOptionally<T>(
  clock: Clock,
  { signal, deadlineMs }: WaitLimits,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T | undefined> {
  const limit = { timeoutMs: optionalWaitMs(clock, deadlineMs), signal, stage: "cache", service: "AWS" } as const;
  try {
    return await withTimeout(clock, limit, work);
  } catch {
    signal?.throwIfAborted();
    return undefined;
  }
}
