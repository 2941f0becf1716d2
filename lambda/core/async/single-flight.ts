import { onAbort } from "./abort.js";
import { type Clock, isWithin } from "./clock.js";

interface Flight<T> {
  readonly result: Promise<T>;
  readonly controller: AbortController;
  readonly startedAtMs: number;
  waiters: number;
}

/** Lets concurrent callers share one piece of work. It is cancelled only when all of them have given up. */
export class SingleFlight<T> {
  readonly #flights = new Map<string, Flight<T>>();
  readonly #clock: Clock;
  readonly #maxAgeMs: number;

  /** Work older than `maxAgeMs` was frozen midway and its socket is dead, so nobody joins it. */
  constructor(clock: Clock, maxAgeMs: number) {
    this.#clock = clock;
    this.#maxAgeMs = maxAgeMs;
  }

  async run(key: string, work: (signal: AbortSignal) => Promise<T>, signal?: AbortSignal): Promise<T> {
    signal?.throwIfAborted();
    const running = this.#flights.get(key);
    const joins = running && isWithin(this.#clock.now(), running.startedAtMs, this.#maxAgeMs);
    const flight = joins ? running : this.#start(key, work);
    flight.waiters++;

    let stopListening = () => {};
    try {
      return await new Promise<T>((resolve, reject) => {
        stopListening = onAbort(signal, () => reject(signal?.reason));
        flight.result.then(resolve, reject);
      });
    } finally {
      stopListening();
      if (--flight.waiters === 0) {
        if (this.#flights.get(key) === flight) this.#flights.delete(key);
        if (signal?.aborted) flight.controller.abort(signal.reason);
      }
    }
  }

  #start(key: string, work: (signal: AbortSignal) => Promise<T>): Flight<T> {
    const controller = new AbortController();
    const flight = { result: work(controller.signal), controller, startedAtMs: this.#clock.now(), waiters: 0 };
    this.#flights.set(key, flight);
    return flight;
  }
}
