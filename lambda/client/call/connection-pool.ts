import { Readable } from "node:stream";
import { type Clock, isRecentlyUsed, isWithin } from "../../core/async/clock.js";
import { MAX_JOINED, withAttempts } from "../../core/async/hedge.js";
import type { Turns } from "../../core/async/semaphore.js";
import { loadWhileWaiting } from "../../core/aws/while-waiting.js";
import { D1BrokerError } from "../../core/errors.js";
import { CONNECT_PATIENCE_MS, Connection, type HttpReply, type HttpRequest } from "../../core/http/connection.js";
import type { Route } from "../../core/http/endpoint.js";
import type { Identity } from "../../core/identity/identity.js";

const CONNECT_TIMEOUT_MS = 10_000;

const loadUndici = () => import("undici/lib/dispatcher/client.js");

/** Carries a request to D1 over mTLS. */
export interface Transport {
  send(identity: Identity, request: HttpRequest, signal: AbortSignal): Promise<HttpReply>;
}

/**
 * Reuses connections that were in use a moment ago by the wall clock. undici's pool goes by timers, which stand still
 * while Lambda freezes the process, so it would write to a dead socket a request that must not be repeated.
 * Each sender holds one of `turns`, and opens a connection only if none is idle, so the turns bound the sockets.
 */
export class ConnectionPool implements Transport {
  readonly #route: Route;
  readonly #clock: Clock;
  readonly #turns: Turns;
  #idle: { readonly connection: Connection; readonly sinceMs: number }[] = [];
  #answeredAtMs = Number.NEGATIVE_INFINITY;

  constructor(route: Route, clock: Clock, turns: Turns) {
    this.#route = route;
    this.#clock = clock;
    this.#turns = turns;
    loadWhileWaiting(loadUndici);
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
  #hasIdle(identity: Identity): boolean {
    const nowMs = this.#clock.now();
    this.#idle = this.#idle.filter(({ connection, sinceMs }) => {
      const usable = connection.identity === identity && connection.isOpen && isRecentlyUsed(nowMs, sinceMs);
      if (!usable) connection.close();
      return usable;
    });
    return this.#idle.length > 0;
  }

  #takeIdle(identity: Identity): Connection | undefined {
    return this.#hasIdle(identity) ? this.#idle.pop()?.connection : undefined;
  }

  /** While replies are coming, a slow handshake gives way to a connection that becomes idle, and opens no other. */
  #roomToJoin(identity: Identity): (() => void) | undefined {
    if (this.#hasIdle(identity)) return () => {};
    const repliesAreComing = isWithin(this.#clock.now(), this.#answeredAtMs, CONNECT_PATIENCE_MS);
    return repliesAreComing ? undefined : this.#turns.lend(MAX_JOINED);
  }

  async #open(identity: Identity, signal: AbortSignal): Promise<Connection> {
    const { default: Client } = await loadUndici();
    const borrow = () => this.#roomToJoin(identity);
    const limit = { timeoutMs: CONNECT_TIMEOUT_MS, patienceMs: CONNECT_PATIENCE_MS, borrow, signal };
    let attempts = 0;
    const open = () =>
      withAttempts(this.#clock, { ...limit, stage: "connect", service: "D1" }, async (limited) => {
        attempts++;
        return this.#takeIdle(identity) ?? Connection.open(Client, this.#route, identity, limited);
      });
    try {
      return await open();
    } catch (error) {
      // With no room for a second handshake beside the first, the second comes after it.
      if (attempts === 1 && error instanceof D1BrokerError && error.code === "TIMEOUT") return open();
      throw error;
    }
  }

  async #sendOn(connection: Connection, request: HttpRequest, signal: AbortSignal): Promise<HttpReply> {
    const reply = await connection.send(request, signal);
    this.#answeredAtMs = this.#clock.now();
    this.#idle.push({ connection, sinceMs: this.#answeredAtMs });
    return reply;
  }
}
