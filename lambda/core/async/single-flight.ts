import { onAbort } from "./abort.js";
import { type Clock, isWithin } from "./clock.js";

interface Flight<T> {
  readonly result: Promise<T>;
  readonly cancel: (reason: unknown) => void;
  readonly startedAtMs: number;
  waiters: number;
}

/** Lets concurrent callers share one piece of work. It is cancelled only when all of them have given up. */
export class SingleFlight<T> {
  readonly #flights = new Map<string, Flight<T>>();
  readonly #clock: Clock;
  readonly #maxAgeMs: number;

  /** Work older than `maxAgeMs` was interrupted by a Lambda freeze and its socket is dead, so it is not shared. */
  constructor(clock: Clock, maxAgeMs = Number.POSITIVE_INFINITY) {
    this.#clock = clock;
    this.#maxAgeMs = maxAgeMs;
  }

  async run(key: string, work: (signal: AbortSignal) => Promise<T>, signal?: AbortSignal): Promise<T> {
    signal?.throwIfAborted();
    const running = this.#flights.get(key);
    const isShared = running && isWithin(this.#clock.now(), running.startedAtMs, this.#maxAgeMs);
    const flight = isShared ? running : this.#start(key, work);
    flight.waiters++;
    return new Promise<T>((resolve, reject) => {
      const stopListening = onAbort(signal, () => {
        reject(signal?.reason);
        flight.waiters--;
        if (flight.waiters === 0) flight.cancel(signal?.reason);
      });
      flight.result.finally(stopListening).then(resolve, reject);
    });
  }

  #start(key: string, work: (signal: AbortSignal) => Promise<T>): Flight<T> {
    const controller = new AbortController();
    const forget = () => {
      // A newer flight may have taken this key.
      if (this.#flights.get(key) === flight) this.#flights.delete(key);
    };
    const cancel = (reason: unknown) => {
      forget();
      controller.abort(reason);
    };
    const result = work(controller.signal).finally(forget);
    const flight: Flight<T> = { result, cancel, startedAtMs: this.#clock.now(), waiters: 0 };
    this.#flights.set(key, flight);
    return flight;
  }
}
