import { D1BrokerError } from "../errors.js";
import { type Clock, jittered, type TimeLimit, withTimeout } from "./clock.js";

const MAX_ATTEMPTS = 3;
const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 600;

/** The most attempts that run beside a silent one. */
export const MAX_HEDGES = 2;

/** How soon an attempt that could not be joined is looked at again. */
const JOIN_AGAIN_MS = 100;

export interface RetryPolicy {
  /** An attempt that has not answered by then is joined by another. It goes on, in case the service is only slow. */
  readonly hedgeDelayMs: number;
  readonly attempts?: number;
  /** Narrows which retryable errors get another attempt. */
  readonly retries?: (error: D1BrokerError, othersAreRunning: boolean) => boolean;
  /** Asked for room before an attempt is joined. It returns the function that returns the room, or nothing if there is none. */
  readonly borrow?: () => (() => void) | undefined;
}

/** The pause after the nth attempt failed, for `jitter` in [0, 1). */
export function retryBackOffMs(attempt: number, jitter: number): number {
  return jittered(Math.min(FIRST_RETRY_MS * 2 ** (attempt - 1), MAX_RETRY_MS), jitter);
}

/** Runs work that is safe to repeat, so that one lost request costs a moment and not the call. The first result wins. */
export function retry<T>(
  clock: Clock,
  plan: RetryPolicy,
  signal: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
) {
  const { hedgeDelayMs, attempts = MAX_ATTEMPTS, retries = () => true, borrow = () => () => {} } = plan;
  return new Promise<T>((resolve, reject) => {
    const running = new Set<AbortController>();
    let started = 0;
    let cancelNext = () => {};
    let giveBack: (() => void) | undefined;

    function end(): void {
      cancelNext();
      for (const controller of running) controller.abort();
      running.clear();
      giveBack?.();
      giveBack = undefined;
    }

    function onFailure(error: unknown): void {
      const mayPass = error instanceof D1BrokerError && error.retryable && retries(error, running.size > 0);
      if (mayPass && started < attempts) {
        cancelNext();
        cancelNext = clock.after(retryBackOffMs(started, clock.jitter()), start);
      } else if (!mayPass || !running.size) {
        end();
        reject(error);
      }
    }

    function join(): void {
      giveBack ??= borrow();
      if (giveBack) start();
      else cancelNext = clock.after(jittered(JOIN_AGAIN_MS, clock.jitter()), join);
    }

    function start(): void {
      // The first attempt may only be slow, so it is the next that makes way.
      const [, replaced] = running.size > MAX_HEDGES ? running : [];
      if (replaced && running.delete(replaced)) replaced.abort();
      const controller = new AbortController();
      running.add(controller);
      if (++started < attempts) cancelNext = clock.after(hedgeDelayMs, join);
      work(controller.signal).then(
        (result) => {
          running.delete(controller);
          end();
          resolve(result);
        },
        (error: unknown) => running.delete(controller) && onFailure(error),
      );
    }

    signal.addEventListener("abort", () => {
      end();
      reject(signal.reason);
    });
    start();
  });
}

/** The same, under a time limit. */
export function hedge<T>(clock: Clock, limit: RetryPolicy & TimeLimit, work: (signal: AbortSignal) => Promise<T>) {
  return withTimeout(clock, limit, (signal) => retry(clock, limit, signal, work));
}
