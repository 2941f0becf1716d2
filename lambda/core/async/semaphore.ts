import { onAbort } from "./abort.js";
import type { Clock } from "./clock.js";
import type { Deadline } from "./timeout.js";

interface Waiter {
  readonly deadline: Deadline;
  readonly grant: () => void;
}

/** How many recent durations predict the next one. */
const SAMPLES = 32;

/** A waiter is sure to finish if it has this many times the longest recent duration left. */
const SAFETY_FACTOR = 2;

/** A semaphore whose queue knows deadlines, so that under overload its permits go to work that can still finish. */
export class Semaphore {
  readonly #clock: Clock;
  readonly #waiters = new Set<Waiter>();
  readonly #durationsMs = new Float64Array(SAMPLES);
  #completed = 0;
  #permits: number;

  constructor(clock: Clock, permits: number) {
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
      this.#durationsMs[this.#completed++ % SAMPLES] = this.#clock.now() - startMs;
      this.#release(1);
    }
  }

  /** Waits for a permit, and returns the function that releases it. */
  async acquire(deadline: Deadline): Promise<() => void> {
    return this.tryAcquire(1) ?? this.#enqueue(deadline).then(() => () => this.#release(1));
  }

  /** Takes permits if they are free now, and returns the function that releases them. */
  tryAcquire(count: number): (() => void) | undefined {
    if (this.#permits < count) return undefined;
    this.#permits -= count;
    return () => this.#release(count);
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
      const waiter = { deadline, grant: () => resolve(leave()) };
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
   * First in, first out, among the waiters that are sure to finish: under overload the oldest is always about to time
   * out. Failing that, the one with the most time left, unless it will probably not finish either.
   */
  #chooseWaiter(): Waiter | undefined {
    const nowMs = this.#clock.now();
    const slowestFirst = this.#durationsMs.toSorted().reverse();
    const [longestMs = 0, upperQuartileMs = 0] = [slowestFirst[0], slowestFirst[SAMPLES / 4]];
    let best: Waiter | undefined;
    for (const waiter of this.#waiters) {
      const { atMs, timeoutMs, check } = waiter.deadline;
      const leftMs = atMs - nowMs;
      // A waiter with half of its own time left may be a quicker kind of call than the recent ones.
      const mayFinish = leftMs >= Math.min(upperQuartileMs, timeoutMs / 2);
      if (leftMs <= 0) check();
      else if (leftMs >= SAFETY_FACTOR * longestMs) return waiter;
      else if (mayFinish && (!best || atMs > best.deadline.atMs)) best = waiter;
    }
    return best;
  }
}
