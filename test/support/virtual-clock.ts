// A `Clock` that the test moves, so that hours of timers take no real time.
import { setImmediate as settle } from "node:timers/promises";

/** A clock whose timers fire in order, as fast as the work between them allows. */
export class VirtualClock {
  #nowMs = Date.now();
  #timers = [];

  constructor(jitter = () => 0.5) {
    this.jitter = jitter;
  }

  now = () => this.#nowMs;

  after = (delayMs, callback) => {
    const timer = { atMs: this.#nowMs + delayMs, callback };
    const index = this.#timers.findIndex((other) => other.atMs > timer.atMs);
    this.#timers.splice(index === -1 ? this.#timers.length : index, 0, timer);
    return () => {
      this.#timers = this.#timers.filter((other) => other !== timer);
    };
  };

  sleep = (delayMs) => new Promise((resolve) => this.after(delayMs, resolve));

  /** Moves the time with no timer firing, as a freeze or a clock correction does. */
  jump(ms) {
    this.#nowMs += ms;
  }

  /** Moves the time, and fires the timers that fall due on the way. */
  advance(ms) {
    const endMs = this.#nowMs + ms;
    while (this.#timers[0]?.atMs <= endMs) this.#fireNext();
    this.#nowMs = endMs;
  }

  #fireNext() {
    const timer = this.#timers.shift();
    this.#nowMs = Math.max(this.#nowMs, timer.atMs);
    timer.callback();
  }

  /** Fires timers until the promise settles, and gives its result. */
  async run(promise) {
    let settled = false;
    const done = () => {
      settled = true;
    };
    promise.then(done, done);
    for (await settle(); !settled; await settle()) {
      if (this.#timers.length === 0) throw new Error("The promise waits for something other than a timer.");
      this.#fireNext();
    }
    return promise;
  }

  get pendingTimers() {
    return this.#timers.length;
  }
}
