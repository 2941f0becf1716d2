import { onAbort } from "../../core/async/abort.js";
import type { Clock } from "../../core/async/clock.js";
import type { TokenLife } from "../../core/freshness.js";

/** A client in use asks for the next token from about this much life left. */
const FIRST_ASK_LEFT_MS = 300_000;

/** That makes four asks at most before a token's last minute. */
const ASK_INTERVAL_MS = 60_000;

/** Clients that share a token would otherwise all ask at the same moment. */
const SPREAD_MS = 20_000;

/** An ask holds up its caller until it is this old, and no longer. */
const MAX_WAIT_MS = 300;

export function nextEarlyAskMs({ expiresAtMs }: TokenLife, clock: Clock): number {
  return Math.max(expiresAtMs - FIRST_ASK_LEFT_MS, clock.now() + ASK_INTERVAL_MS) + SPREAD_MS * clock.jitter();
}

/** An invocation that runs beside a call. Its failure is nobody's business, and it never outlives the call. */
export class EarlyAsk {
  readonly #clock: Clock;
  readonly #controller = new AbortController();
  readonly #giveUpAtMs: number;
  readonly #done: Promise<unknown>;

  constructor(clock: Clock, ask: (signal: AbortSignal) => Promise<unknown>) {
    this.#clock = clock;
    this.#giveUpAtMs = clock.now() + MAX_WAIT_MS;
    this.#done = ask(this.#controller.signal).catch(() => {});
  }

  /** Waits a moment for the answer, and then hangs up. The broker goes on, so the next ask finds the token ready. */
  async finish(signal?: AbortSignal, deadlineMs = Number.POSITIVE_INFINITY): Promise<void> {
    const hangUp = () => this.#controller.abort();
    const waitMs = Math.min(this.#giveUpAtMs, deadlineMs) - this.#clock.now();
    const cancel = this.#clock.after(signal?.aborted ? 0 : Math.min(Math.max(waitMs, 0), MAX_WAIT_MS), hangUp);
    const stopListening = onAbort(signal, hangUp);
    await this.#done;
    stopListening();
    cancel();
  }
}
