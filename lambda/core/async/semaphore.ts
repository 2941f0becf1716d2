import { onAbort } from "./abort.js";
import type { Clock } from "./clock.js";

interface Waiter {
  readonly deadlineMs: number;
  readonly start: () => void;
}

/** A waiter has time enough if it has this many times what the last turn took. */
const TIME_FACTOR = 2;

/** Lets a limited number of calls work at once, so that a burst makes neither sockets nor retries without bound. */
export class Semaphore {
  readonly #clock: Clock;
  readonly #waiters = new Set<Waiter>();
  #free: number;
  #isLent = false;
  #lastTurnMs = 0;

  constructor(clock: Clock, count: number) {
    this.#clock = clock;
    this.#free = count;
  }

  /** Runs work in its turn, and tells it whether it had to wait. The signal ends the wait. */
  async run<T>(deadlineMs: number, signal: AbortSignal, work: (waited: boolean) => Promise<T>): Promise<T> {
    signal.throwIfAborted();
    const waits = this.#free === 0;
    if (waits) await this.#wait(deadlineMs, signal);
    else this.#free--;
    const startMs = this.#clock.now();
    try {
      signal.throwIfAborted();
      return await work(waits);
    } finally {
      this.#lastTurnMs = this.#clock.now() - startMs;
      this.#pass();
    }
  }

  /**
   * Lends free turns to one borrower at a time, and returns the function that returns them. If a request is silent
   * because the service has a queue, the borrower's next one is silent too, and so nobody else adds to that queue.
   */
  tryAcquire(count: number): (() => void) | undefined {
    if (this.#isLent || this.#free < count) return undefined;
    this.#isLent = true;
    this.#free -= count;
    return () => {
      this.#isLent = false;
      for (let returned = 0; returned < count; returned++) this.#pass();
    };
  }

  #wait(deadlineMs: number, signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const stopListening = onAbort(signal, () => {
        this.#waiters.delete(waiter);
        reject(signal.reason);
      });
      const start = () => {
        stopListening();
        resolve();
      };
      const waiter = { deadlineMs, start };
      this.#waiters.add(waiter);
    });
  }

  /** In a lasting overload the oldest waiter is always about to time out. Serving it first would fail every call. */
  #pass(): void {
    const neededUntilMs = this.#clock.now() + TIME_FACTOR * this.#lastTurnMs;
    let next: Waiter | undefined;
    for (next of this.#waiters) if (next.deadlineMs >= neededUntilMs) break;
    if (next && this.#waiters.delete(next)) next.start();
    else this.#free++;
  }
}
