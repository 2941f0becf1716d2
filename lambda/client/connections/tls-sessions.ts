import { type Clock, isWithin } from "../../core/async/clock.js";
import type { Identity } from "../../core/identity/identity.js";
import type { SocketOptions } from "../../core/mtls/open-socket.js";

/** A resumed handshake checks neither side's certificate, so a session ends this long after the full one that did. */
const SESSION_LIFETIME_MS = 300_000;

interface Session {
  readonly data: Buffer;
  readonly fullHandshakeAtMs: number;
}

/** The TLS session to resume with one origin, for each client certificate. */
export class TlsSessions {
  readonly #clock: Clock;
  #byIdentity = new WeakMap<Identity, Session>();
  #suspendedAtMs = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** The options with which the next connection resumes a session, if there is one, and saves its own. */
  optionsFor(identity: Identity): Pick<SocketOptions, "session" | "onSession"> {
    const nowMs = this.#clock.now();
    if (isWithin(nowMs, this.#suspendedAtMs, SESSION_LIFETIME_MS)) return {};
    const sessions = this.#byIdentity;
    const saved = sessions.get(identity);
    const offered = saved && isWithin(nowMs, saved.fullHandshakeAtMs, SESSION_LIFETIME_MS) ? saved : undefined;
    return {
      session: offered?.data,
      onSession(data, socket) {
        // A resumed connection gets new tickets too, and they must not extend the session.
        const fullHandshakeAtMs = offered && socket.isSessionReused() ? offered.fullHandshakeAtMs : nowMs;
        sessions.set(identity, { data, fullHandshakeAtMs });
      },
    };
  }

  /** A session carries the server's verdict on the certificate, so it would repeat a rejection after its cause has gone. */
  forget(identity: Identity): void {
    this.#byIdentity.delete(identity);
  }

  /** Makes full handshakes for a while. Some servers accept a session and then fail the connection. */
  suspend(): void {
    this.#byIdentity = new WeakMap();
    this.#suspendedAtMs = this.#clock.now();
  }
}
