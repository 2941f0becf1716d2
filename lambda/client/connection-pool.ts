import { type Clock, isWithin } from "../core/clock.js";
import { Connection, type HttpReply, type HttpRequest } from "../core/http/connection.js";
import type { Route } from "../core/http/route.js";
import type { Identity } from "../core/identity/identity.js";

/** undici's own default for a server that states no keep-alive time. */
const MAX_IDLE_MS = 4000;

/**
 * Reuses connections that were in use a moment ago by the wall clock. undici's pool goes by timers, which stand still
 * while Lambda freezes the process, so it would write to a dead socket a request that must not be repeated.
 */
export class ConnectionPool {
  readonly #route: Route;
  readonly #clock: Clock;
  #idle: { readonly connection: Connection; readonly sinceMs: number }[] = [];

  constructor(route: Route, clock: Clock) {
    this.#route = route;
    this.#clock = clock;
  }

  async send(identity: Identity, request: HttpRequest, signal: AbortSignal): Promise<HttpReply> {
    const nowMs = this.#clock.now();
    this.#idle = this.#idle.filter(({ connection, sinceMs }) => {
      const usable = connection.identity === identity && isWithin(nowMs, sinceMs, MAX_IDLE_MS);
      if (!usable) connection.close();
      return usable;
    });
    const connection = this.#idle.pop()?.connection ?? new Connection(this.#route, identity);
    const reply = await connection.send(request, signal);
    this.#idle.push({ connection, sinceMs: this.#clock.now() });
    return reply;
  }

  closeIdle(): void {
    for (const { connection } of this.#idle.splice(0)) connection.close();
  }
}
