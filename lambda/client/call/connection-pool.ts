import { Readable } from "node:stream";
import { withAttempts } from "../../core/attempts.js";
import { type Clock, isWithin } from "../../core/clock.js";
import { Connection, type HttpReply, type HttpRequest, type Transport } from "../../core/http/connection.js";
import type { Route } from "../../core/http/route.js";
import type { Identity } from "../../core/identity/identity.js";

/** undici's own default for a server that states no keep-alive time. */
const MAX_IDLE_MS = 4000;

const CONNECT_TIMEOUT_MS = 10_000;
const CONNECT_PATIENCE_MS = 1500;

/**
 * Reuses connections that were in use a moment ago by the wall clock. undici's pool goes by timers, which stand still
 * while Lambda freezes the process, so it would write to a dead socket a request that must not be repeated.
 */
export class ConnectionPool implements Transport {
  readonly #route: Route;
  readonly #clock: Clock;
  #idle: { readonly connection: Connection; readonly sinceMs: number }[] = [];

  constructor(route: Route, clock: Clock) {
    this.#route = route;
    this.#clock = clock;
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

  #takeIdle(identity: Identity): Connection | undefined {
    const nowMs = this.#clock.now();
    this.#idle = this.#idle.filter(({ connection, sinceMs }) => {
      const usable = connection.identity === identity && connection.isOpen && isWithin(nowMs, sinceMs, MAX_IDLE_MS);
      if (!usable) connection.close();
      return usable;
    });
    return this.#idle.pop()?.connection;
  }

  #open(identity: Identity, signal: AbortSignal): Promise<Connection> {
    const limit = { timeoutMs: CONNECT_TIMEOUT_MS, patienceMs: CONNECT_PATIENCE_MS, signal };
    return withAttempts(this.#clock, { ...limit, stage: "connect", service: "D1" }, (limited) =>
      Connection.open(this.#route, identity, limited),
    );
  }

  async #sendOn(connection: Connection, request: HttpRequest, signal: AbortSignal): Promise<HttpReply> {
    const reply = await connection.send(request, signal);
    this.#idle.push({ connection, sinceMs: this.#clock.now() });
    return reply;
  }
}
