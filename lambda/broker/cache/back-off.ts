import type { RememberedFailure } from "./renewal-state.js";

const FIRST_BACK_OFF_MS = 2000;

/** Half the maximum, so that service is back within 60 s of a fault's end even if some attempts hung. */
const MAX_EXPONENTIAL_MS = 30_000;

const MAX_BACK_OFF_MS = 60_000;

/** How long a failed renewal is remembered. */
export function backOffMs({ error, count }: RememberedFailure): number {
  const exponentialMs = Math.min(FIRST_BACK_OFF_MS * 2 ** (count - 1), MAX_EXPONENTIAL_MS);
  return Math.min(Math.max(exponentialMs, (error.retryAfterSeconds ?? 0) * 1000), MAX_BACK_OFF_MS);
}
