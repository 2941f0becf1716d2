import { D1BrokerError, type D1ErrorStage } from "../errors.js";
import { onAbort } from "./abort.js";

/** Wall-clock time and timers. */
export interface Clock {
  now(): number;
  /** Calls back once after a delay, and returns a function that cancels the call. */
  after(delayMs: number, callback: () => void): () => void;
  /** A number in [0, 1), to spread timers that would otherwise fire together. */
  jitter(): number;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  jitter: Math.random,
  after(delayMs, callback) {
    const timer = setTimeout(callback, delayMs);
    return () => clearTimeout(timer);
  },
};

/** Clocks of two execution environments may differ by this much and still agree on a period. */
const CLOCK_TOLERANCE_MS = 1000;

/** Whether a period is running. A clock set back ends it rather than stretching it. */
export function isWithin(nowMs: number, sinceMs: number, durationMs: number): boolean {
  return nowMs >= sinceMs - CLOCK_TOLERANCE_MS && nowMs < sinceMs + durationMs;
}

/** undici's own default for a server that states no keep-alive time. */
const MAX_IDLE_MS = 4000;

/** Whether a connection may be used again. Timers stand still while Lambda freezes the process, so this decides. */
export function isRecentlyUsed(nowMs: number, idleSinceMs: number): boolean {
  return isWithin(nowMs, idleSinceMs, MAX_IDLE_MS);
}

/** What is left of a period in seconds, rounded up, or 0 if it is not running. */
export function secondsLeft(nowMs: number, sinceMs: number, durationMs: number): number {
  return isWithin(nowMs, sinceMs, durationMs) ? Math.ceil((sinceMs + durationMs - nowMs) / 1000) : 0;
}

/** From half to one and a half times a delay, for `jitter` in [0, 1). */
export function jittered(delayMs: number, jitter: number): number {
  return delayMs / 2 + delayMs * jitter;
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

export interface TimeLimit {
  readonly timeoutMs: number;
  readonly stage: D1ErrorStage;
  /** Who is being waited for, as the error should name them. */
  readonly service: string;
  /** Ends the wait early, with the signal's own reason. */
  readonly signal?: AbortSignal;
  /** Creates the timeout error, for work that can say more about how far it got. */
  readonly onTimeout?: () => D1BrokerError | undefined;
}

/** Runs work under a time limit. The promise settles on time even if the work ignores its signal. */
export function withTimeout<T>(clock: Clock, limit: TimeLimit, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const { timeoutMs, stage, service, signal } = limit;
  const timedOut = (reason: string) => limit.onTimeout?.() ?? new D1BrokerError({ code: "TIMEOUT", stage, reason });
  if (signal && typeof signal.addEventListener !== "function") {
    const fields = {
      reason: "signal is not an AbortSignal.",
      fix: "Pass the controller's signal, and not the controller.",
    };
    return Promise.reject(new D1BrokerError({ code: "INVALID_REQUEST", stage: "request", ...fields }));
  }
  if (signal?.aborted) return Promise.reject(signal.reason);
  if (timeoutMs <= 0) return Promise.reject(timedOut(`No time was left to call ${service}.`));

  return new Promise((resolve, reject) => {
    const controller = new AbortController();
    const release = () => {
      cancelTimer();
      stopListening();
    };
    const stop = (reason: unknown) => {
      release();
      reject(reason);
      controller.abort(reason);
    };
    const cancelTimer = clock.after(timeoutMs, () =>
      stop(timedOut(`${service} did not answer within ${Math.round(timeoutMs)} ms.`)),
    );
    const stopListening = onAbort(signal, () => stop(signal?.reason));
    work(controller.signal).finally(release).then(resolve, reject);
  });
}
