import { type Clock, isWithin } from "../../core/async/clock.js";
import type { Identity } from "../../core/identity/identity.js";
import type { Connection, HttpReply } from "../../core/mtls/connection.js";

/** The server starts to count before its reply arrives, and the next request needs time to reach it. */
const HINT_MARGIN_MS = 1000;

interface IdleConnection {
  readonly connection: Connection;
  readonly sinceMs: number;
  readonly timeoutMs: number;
}

/** The idle timeout that a reply's Keep-Alive header allows, or infinity if it gives none. */
export function hintedTimeoutMs({ headers }: HttpReply): number {
  const seconds = /timeout=(\d+)/i.exec(String(headers["keep-alive"]))?.[1];
  return seconds === undefined ? Number.POSITIVE_INFINITY : Number(seconds) * 1000 - HINT_MARGIN_MS;
}

/**
 * The connections that can be reused, judged by the wall clock. undici's pool goes by timers, which stand still while
 * Lambda freezes the process, so it would write to a dead socket a request that must not be repeated.
 */
export class IdleConnections {
  readonly #clock: Clock;
  /** The most recently used comes last. */
  #entries: IdleConnection[] = [];

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  add(connection: Connection, timeoutMs: number): void {
    this.#entries.push({ connection, sinceMs: this.#clock.now(), timeoutMs });
  }

  /** Closes each connection that has another certificate or would not last for `forMs`, and says whether any is left. */
  hasUsable(identity: Identity, forMs = 0): boolean {
    const nowMs = this.#clock.now();
    this.#keepOnly(
      ({ connection, sinceMs, timeoutMs }) =>
        connection.identity === identity && connection.isOpen && isWithin(nowMs, sinceMs, timeoutMs - forMs),
    );
    return this.#entries.length > 0;
  }

  take(identity: Identity): Connection | undefined {
    return this.hasUsable(identity) ? this.#entries.pop()?.connection : undefined;
  }

  closeIdleSince(atMs: number): void {
    this.#keepOnly(({ sinceMs }) => sinceMs > atMs);
  }

  closeAll(): void {
    this.#keepOnly(() => false);
  }

  #keepOnly(isKept: (entry: IdleConnection) => boolean): void {
    const kept: IdleConnection[] = [];
    for (const entry of this.#entries) {
      if (isKept(entry)) kept.push(entry);
      else entry.connection.close();
    }
    this.#entries = kept;
  }
}
