import { systemClock, type TimeLimit, withTimeout } from "../async/clock.js";
import { MAX_HEDGES, retry } from "../async/hedge.js";
import { Semaphore } from "../async/semaphore.js";
import { D1BrokerError } from "../errors.js";

const HEDGE_DELAY_MS = 1000;

/** A call keeps its turn while it backs off, so a throttled key gets retries from this many calls and no more. */
const MAX_CALLS = 64;

const semaphores = new Map<string, Semaphore>();

export interface KmsCall extends Pick<TimeLimit, "timeoutMs" | "stage" | "signal"> {
  readonly keyArn: string;
  /** Explains what one attempt threw. */
  readonly explain: (error: unknown) => D1BrokerError;
}

/** Repeats a request to KMS for as long as its failures may pass and there is time. A cardholder is waiting for it. */
export function callKms<T>(
  { keyArn, explain, ...limit }: KmsCall,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const deadlineMs = systemClock.now() + limit.timeoutMs;
  const semaphore = semaphores.get(keyArn) ?? new Semaphore(systemClock, MAX_CALLS);
  semaphores.set(keyArn, semaphore);
  const plan = {
    hedgeDelayMs: HEDGE_DELAY_MS,
    attempts: Number.POSITIVE_INFINITY,
    borrow: () => semaphore.tryAcquire(MAX_HEDGES),
  };
  let last: D1BrokerError | undefined;
  let hasStarted = false;
  const attempt = (signal: AbortSignal) => {
    hasStarted = true;
    return work(signal).catch((error: unknown) => {
      if (signal.aborted) throw error;
      last = explain(error);
      throw last;
    });
  };
  const onTimeout = () => {
    if (hasStarted) return last;
    const reason = `The call waited behind ${MAX_CALLS} others for KMS until its ${limit.timeoutMs} ms were over.`;
    return new D1BrokerError({
      code: "TIMEOUT",
      stage: limit.stage,
      reason,
      fix: "Check whether KMS is slow or throttling.",
    });
  };
  return withTimeout(systemClock, { ...limit, service: "KMS", onTimeout }, (signal) =>
    semaphore.run(deadlineMs, signal, () => retry(systemClock, plan, signal, attempt)),
  );
}
