export const DAY_MS = 86_400_000;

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
export const CLOCK_TOLERANCE_MS = 1000;

/**
 * Whether `nowMs` is within `durationMs` of `sinceMs`. A clock that is set back ends the period, and does not stretch
 * it.
 */
export function isWithin(nowMs: number, sinceMs: number, durationMs: number): boolean {
  return nowMs >= sinceMs - CLOCK_TOLERANCE_MS && nowMs < sinceMs + durationMs;
}

/** What is left of a period in seconds, rounded up, or 0 if it is not running. */
export function secondsLeft(nowMs: number, sinceMs: number, durationMs: number): number {
  return isWithin(nowMs, sinceMs, durationMs) ? Math.ceil((sinceMs + durationMs - nowMs) / 1000) : 0;
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

const HEARTBEAT_MS = 1000;

export interface FreezeWatch {
  /** Whether the process has been frozen since the watch began. */
  readonly wasFrozen: boolean;
  stop(): void;
}

/** Notices a freeze by a heartbeat that comes late. */
export function watchForFreeze(clock: Clock): FreezeWatch {
  let beatAtMs = clock.now();
  let cancelBeat = clock.after(HEARTBEAT_MS, beat);

  function isLate(): boolean {
    return !isWithin(clock.now(), beatAtMs, 2 * HEARTBEAT_MS);
  }

  function beat(): void {
    // After a late beat the heartbeat stops, so that it stays late.
    if (isLate()) return;
    beatAtMs = clock.now();
    cancelBeat = clock.after(HEARTBEAT_MS, beat);
  }

  return {
    get wasFrozen() {
      return isLate();
    },
    stop: () => cancelBeat(),
  };
}
