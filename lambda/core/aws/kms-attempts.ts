import { MAX_JOINED, raceAttempts } from "../attempts.js";
import { systemClock, type TimeLimit, withTimeout } from "../clock.js";
import type { D1BrokerError } from "../errors.js";
import { Turns } from "../turns.js";

const PATIENCE_MS = 1000;

/** A call keeps its turn while it backs off, so a throttled KMS gets retries from this many calls and no more. */
const turns = new Turns(systemClock, 64);

export interface KmsCall extends Pick<TimeLimit, "timeoutMs" | "stage" | "signal"> {
  /** Explains what one attempt threw. */
  readonly explain: (error: unknown) => D1BrokerError;
}

/** Repeats a request to KMS for as long as its failures may pass and there is time. A cardholder is waiting for it. */
export function untilAnswered<T>(
  { explain, ...limit }: KmsCall,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const deadlineMs = systemClock.now() + limit.timeoutMs;
  const plan = { patienceMs: PATIENCE_MS, attempts: Number.POSITIVE_INFINITY, borrow: () => turns.lend(MAX_JOINED) };
  let last: D1BrokerError | undefined;
  const attempt = (signal: AbortSignal) =>
    work(signal).catch((error: unknown) => {
      last = explain(error);
      throw last;
    });
  return withTimeout(systemClock, { ...limit, service: "KMS", onTimeout: () => last }, (signal) =>
    turns.run(deadlineMs, signal, () => raceAttempts(systemClock, plan, signal, attempt)),
  );
}
