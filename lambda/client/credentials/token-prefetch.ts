import type { Clock } from "../../core/async/clock.js";
import { withTimeout } from "../../core/async/timeout.js";
import type { TokenLife } from "../../core/freshness.js";
import { optionalWaitMs } from "./optional-wait.js";

/** A client starts to prefetch the next token when the current one has about this much life left. */
const PREFETCH_BEFORE_EXPIRY_MS = 300_000;

/** This allows at most four prefetches before a token's last minute. */
const PREFETCH_INTERVAL_MS = 60_000;

/** Clients that share a token would otherwise all prefetch at the same moment. */
const MAX_JITTER_MS = 20_000;

/** A prefetch delays its call until the prefetch is this old, and no longer. */
const MAX_WAIT_MS = 300;

export function nextPrefetchAtMs({ expiresAtMs }: TokenLife, clock: Clock): number {
  const windowOpensAtMs = expiresAtMs - PREFETCH_BEFORE_EXPIRY_MS;
  const intervalEndsAtMs = clock.now() + PREFETCH_INTERVAL_MS;
  return Math.max(windowOpensAtMs, intervalEndsAtMs) + MAX_JITTER_MS * clock.jitter();
}

/** Fetches the next token while a call is under way. Its failure is ignored, and it never outlives the call. */
export class TokenPrefetch {
  readonly #clock: Clock;
  readonly #controller = new AbortController();
  readonly #giveUpAtMs: number;
  readonly #done: Promise<unknown>;

  constructor(clock: Clock, invokeBroker: (signal: AbortSignal) => Promise<unknown>) {
    this.#clock = clock;
    this.#giveUpAtMs = clock.now() + MAX_WAIT_MS;
    this.#done = invokeBroker(this.#controller.signal).catch(() => {});
  }

  /** Waits briefly, and then aborts. The broker's renewal continues, so the next prefetch finds the token ready. */
  async finish(signal?: AbortSignal, deadlineMs?: number): Promise<void> {
    const leftMs = Math.min(this.#giveUpAtMs - this.#clock.now(), MAX_WAIT_MS);
    const timeoutMs = Math.min(leftMs, optionalWaitMs(this.#clock, { deadlineMs }));
    const limit = { timeoutMs, signal, stage: "invoke", service: "The broker" } as const;
    await withTimeout(this.#clock, limit, () => this.#done).catch(() => this.#controller.abort());
    await this.#done;
  }
}
