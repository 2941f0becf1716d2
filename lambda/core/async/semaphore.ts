import { onAbort } from "./abort.js";
import type { Clock } from "./clock.js";
import type { Deadline } from "./timeout.js";

interface Waiter {
  readonly deadline: Deadline;
  readonly grant: () => void;
}

/** How many recent durations predict the next one. */
const SAMPLES = 32;

/** A waiter is likely to finish if it has this many times the longest recent duration left. */
const SAFETY_FACTOR = 2;

/** A semaphore whose queue knows deadlines, so that under overload its permits go to work that can still finish. */
export class Semaphore {
  readonly #clock: Clock;
  readonly #waiters = new Set<Waiter>();
  /** The newest comes last. */
  readonly #durationsMs: number[] = [];
  #permits: number;
  readonly #probes = new Set<Deadline>();
  readonly #maxProbes: number;

  /** `maxProbes` limits the work that is started with too little time. Work that is safe to cut off needs no limit. */
  constructor(clock: Clock, permits: number, maxProbes = permits) {
    this.#maxProbes = maxProbes;
    this.#clock = clock;
    this.#permits = permits;
  }

  /** Runs work with a permit, and tells it whether it had to queue. */
  async run<T>(deadline: Deadline, work: (queued: boolean) => Promise<T>): Promise<T> {
    deadline.signal.throwIfAborted();
    const queued = this.#permits === 0;
    if (queued) await this.#enqueue(deadline);
    else this.#permits--;
    const startMs = this.#clock.now();
    try {
      deadline.signal.throwIfAborted();
      return await work(queued);
    } finally {
      this.#recordDuration(this.#clock.now() - startMs, deadline.signal.aborted);
      this.#probes.delete(deadline);
      this.#release(1);
    }
  }

  /** Takes permits if they are free now, and returns the function that releases them. */
  tryAcquire(count: number): (() => void) | undefined {
    if (this.#permits < count) return undefined;
    this.#permits -= count;
    return () => this.#release(count);
  }

  get #lastDurationMs(): number {
    return this.#durationsMs.at(-1) ?? 0;
  }

  #recordDuration(elapsedMs: number, wasCutOff: boolean): void {
    // Work that was cut off would have taken longer, so it must not lower the prediction.
    const durationMs = wasCutOff ? Math.max(elapsedMs, this.#lastDurationMs) : elapsedMs;
    this.#durationsMs.push(durationMs);
    if (this.#durationsMs.length > SAMPLES) this.#durationsMs.shift();
  }

  #enqueue(deadline: Deadline): Promise<void> {
    return new Promise((resolve, reject) => {
      const leave = () => {
        stopListening();
        this.#waiters.delete(waiter);
      };
      const stopListening = onAbort(deadline.signal, () => {
        leave();
        reject(deadline.signal.reason);
      });
      const grant = () => {
        leave();
        resolve();
      };
      const waiter = { deadline, grant };
      this.#waiters.add(waiter);
    });
  }

  #release(count: number): void {
    this.#permits += count;
    while (this.#permits > 0 && this.#waiters.size > 0) {
      const next = this.#chooseWaiter();
      if (!next) return;
      this.#permits--;
      next.grant();
    }
  }

  /**
   * Adaptive LIFO. Under overload the oldest waiter is always about to time out, so this takes the oldest that is likely
   * to finish, or else the one with the most time left. If even that has less time than the last work took, it goes
   * only as a probe: the service may have recovered.
   */
  #chooseWaiter(): Waiter | undefined {
    const nowMs = this.#clock.now();
    const safeMs = SAFETY_FACTOR * Math.max(0, ...this.#durationsMs);
    let withMostTime: Waiter | undefined;
    for (const waiter of this.#waiters) {
      const leftMs = waiter.deadline.atMs - nowMs;
      if (leftMs <= 0) {
        waiter.deadline.expireIfOverdue();
        continue;
      }
      if (leftMs >= safeMs) return waiter;
      if (!withMostTime || waiter.deadline.atMs > withMostTime.deadline.atMs) withMostTime = waiter;
    }
    if (!withMostTime) return undefined;

    const mayFinish = withMostTime.deadline.atMs - nowMs >= this.#lastDurationMs;
    if (mayFinish) return withMostTime;
    if (this.#probes.size >= this.#maxProbes) return undefined;
    this.#probes.add(withMostTime.deadline);
    return withMostTime;
  }
}
