import { Readable } from "node:stream";
import { type Clock, isWithin, watchForFreeze } from "../../core/async/clock.js";
import { hedge, MAX_HEDGES } from "../../core/async/hedge.js";
import type { Semaphore } from "../../core/async/semaphore.js";
import { deferLoad } from "../../core/aws/deferred-load.js";
import { D1BrokerError } from "../../core/errors.js";
import { Connection, HANDSHAKE_HEDGE_DELAY_MS, type HttpReply, type HttpRequest } from "../../core/http/connection.js";
import type { Identity } from "../../core/identity/identity.js";
import { connectingTo, type Endpoint } from "../../core/network/endpoint.js";
import { MAX_IDLE_MS } from "../../core/network/idle-timeout.js";

const CONNECT_TIMEOUT_MS = 10_000;

export const loadUndici = () => import("undici/lib/dispatcher/client.js");

/**
 * Reuses connections that were in use a moment ago by the wall clock. undici's pool goes by timers, which stand still
 * while Lambda freezes the process, so it would write to a dead socket a request that must not be repeated.
 * Each sender holds a permit, and opens a connection only if none is idle, so the semaphore bounds the sockets.
 */
export class ConnectionPool {
  readonly #endpoint: Endpoint;
  readonly #clock: Clock;
  readonly #semaphore: Semaphore;
  #idle: { readonly connection: Connection; readonly sinceMs: number }[] = [];
  #isHedging = false;
  #answeredAtMs = Number.NEGATIVE_INFINITY;

  constructor(endpoint: Endpoint, clock: Clock, semaphore: Semaphore) {
    this.#endpoint = endpoint;
    this.#clock = clock;
    this.#semaphore = semaphore;
    deferLoad(loadUndici);
  }

  /** Sends a request once. A connection that fails before any of it is written is replaced. */
  async send(identity: Identity, request: HttpRequest, signal: AbortSignal): Promise<HttpReply> {
    let sent = false;
    const onSend = () => {
      sent = true;
      request.onSend?.();
    };
    const connection = this.#takeIdle(identity) ?? (await this.#open(identity, signal));
    try {
      return await this.#sendOn(connection, { ...request, onSend }, signal);
    } catch (error) {
      // undici ends a stream along with its request.
      if (sent || signal.aborted || request.body instanceof Readable) throw error;
      return this.#sendOn(await this.#open(identity, signal), request, signal);
    }
  }

  closeIdle(): void {
    for (const { connection } of this.#idle.splice(0)) connection.close();
  }

  /** Closes the connections that cannot be used, and says whether any is left. */
  #evictAndCheckIdle(identity: Identity): boolean {
    const nowMs = this.#clock.now();
    this.#idle = this.#idle.filter(({ connection, sinceMs }) => {
      const usable = connection.identity === identity && connection.isOpen && isWithin(nowMs, sinceMs, MAX_IDLE_MS);
      if (!usable) connection.close();
      return usable;
    });
    return this.#idle.length > 0;
  }

  #takeIdle(identity: Identity): Connection | undefined {
    return this.#evictAndCheckIdle(identity) ? this.#idle.pop()?.connection : undefined;
  }

  /**
   * A hedge may take an idle connection at any time. It opens new ones only if D1 has not answered lately, and only one call at a
   * time may do so, so that a slow server does not get three times the load.
   */
  #acquireHedgeBudget(identity: Identity): (() => void) | undefined {
    if (this.#evictAndCheckIdle(identity)) return () => {};
    const answeredRecently = isWithin(this.#clock.now(), this.#answeredAtMs, HANDSHAKE_HEDGE_DELAY_MS);
    const release = answeredRecently || this.#isHedging ? undefined : this.#semaphore.tryAcquire(MAX_HEDGES);
    if (!release) return undefined;
    this.#isHedging = true;
    return () => {
      this.#isHedging = false;
      release();
    };
  }

  async #open(identity: Identity, signal: AbortSignal): Promise<Connection> {
    const { default: Client } = await loadUndici();
    const acquireHedgeBudget = () => this.#acquireHedgeBudget(identity);
    const limit = { timeoutMs: CONNECT_TIMEOUT_MS, hedgeDelayMs: HANDSHAKE_HEDGE_DELAY_MS, acquireHedgeBudget, signal };
    let attempts = 0;
    const open = () =>
      hedge(
        this.#clock,
        { ...limit, stage: "connect", service: connectingTo(this.#endpoint) },
        async (timeoutSignal) => {
          attempts++;
          return this.#takeIdle(identity) ?? Connection.open(Client, this.#endpoint, identity, timeoutSignal);
        },
      );
    try {
      return await open();
    } catch (error) {
      // There was no budget to hedge the handshake, so retry it now.
      if (attempts === 1 && error instanceof D1BrokerError && error.code === "TIMEOUT") return open();
      throw error;
    }
  }

  async #sendOn(connection: Connection, request: HttpRequest, signal: AbortSignal): Promise<HttpReply> {
    const wasFrozen = watchForFreeze(this.#clock);
    const reply = await connection.send(request, signal).finally(wasFrozen);
    this.#answeredAtMs = this.#clock.now();
    // A reply that lay unread through a freeze does not show that its connection is still alive.
    if (wasFrozen()) connection.close();
    else this.#idle.push({ connection, sinceMs: this.#answeredAtMs });
    return reply;
  }
}
