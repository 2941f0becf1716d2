import { retryBackOffMs } from "../../core/async/hedge.js";
import type { D1BrokerError } from "../../core/errors.js";

const MAX_ATTEMPTS = 3;

/** A longer `Retry-After` is not waited for within a call; it becomes the back-off. */
const MAX_RETRY_WAIT_MS = 1000;

/** An attempt with less time than this would only replace an informative error with a timeout. */
export const MIN_ATTEMPT_MS = 500;

export interface Attempt {
  /** Counted from 1, for each key. */
  readonly number: number;
  readonly timeLeftMs: number;
  readonly hasNextKey: boolean;
}

/** How long to wait before the next attempt with the same key, or `undefined` for none. `jitter` is in [0, 1). */
export function retryDelayMs(error: D1BrokerError, attempt: Attempt, jitter: number): number | undefined {
  // Three hung signatures would use up the invocation before the next key was tried.
  const yields = attempt.hasNextKey && error.stage === "sign";
  const attempts = yields ? MAX_ATTEMPTS - 1 : MAX_ATTEMPTS;
  // The read of the secret has been retried already.
  if (!error.retryable || error.stage === "secret" || attempt.number >= attempts) return undefined;
  const exponentialMs = retryBackOffMs(attempt.number, jitter);
  const delayMs = Math.max(exponentialMs, (error.retryAfterSeconds ?? 0) * 1000);
  return delayMs <= MAX_RETRY_WAIT_MS && delayMs + MIN_ATTEMPT_MS <= attempt.timeLeftMs ? delayMs : undefined;
}

/** Whether another signing key might succeed where this one failed. */
export function isKeyFailure(error: D1BrokerError): boolean {
  return error.stage === "sign" || error.code === "D1_REFUSED";
}
