import { randomUUID } from "node:crypto";
import { tokenSha256 } from "../../core/access-token.js";
import { type Clock, isWithin } from "../../core/async/clock.js";
import { withAttempts } from "../../core/async/hedge.js";
import { SingleFlight } from "../../core/async/single-flight.js";
import { asBrokerError, type D1BrokerError } from "../../core/errors.js";
import { GRACE_MARGIN_MS, isFresh, isUsable, STANDARD_LIFETIME_MS, type TokenLife } from "../../core/freshness.js";
import { type D1Token, minValidityMs, type TokenRequest } from "../../core/protocol.js";
import { type BrokerInvoker, readTokenReply } from "./invoke-broker.js";
import { EarlyAsk, nextEarlyAskMs } from "./token-prefetch.js";

interface Held extends TokenLife {
  readonly token: D1Token;
  /** The same, already resolved, so that a hit allocates nothing. */
  readonly resolved: Promise<D1Token>;
}

/** While a held token will do, the broker is asked no more often than this. */
const QUIET_MS = 5000;

/** With a token to fall back on, a caller does not sit out the whole timeout. */
const FALLBACK_TIMEOUT_MS = 3000;

/** The first may bring a token that does for the asker alone. The second then brings a new one. */
const SHARED_ROUNDS = 2;

/** Long enough for the broker to get over one hung call by itself. */
const PATIENCE_MS = 3500;

/** The broker has retried its own failures already. Only Lambda's are worth another invocation. */
const isLambdaFailure = (error: D1BrokerError) => error.stage === "invoke" && error.upstreamError !== undefined;

/** Holds the token in the caller's own execution context. */
export class TokenHolder {
  readonly #invoke: BrokerInvoker;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #invocations: SingleFlight<D1Token>;
  #held?: Held;
  #askedAtMs = Number.NEGATIVE_INFINITY;
  #askEarlyAtMs = Number.POSITIVE_INFINITY;

  constructor(invoke: BrokerInvoker, clock: Clock, timeoutMs: number) {
    this.#invoke = invoke;
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
    this.#invocations = new SingleFlight(clock, timeoutMs);
  }

  /** The held token, if there is no reason at all to ask the broker. */
  hit(): Promise<D1Token> | undefined {
    const [held, nowMs] = [this.#held, this.#clock.now()];
    return held && nowMs < this.#askEarlyAtMs && isFresh(held, nowMs) ? held.resolved : undefined;
  }

  /** The held token, one from the broker, or the held one after all if the broker fails. */
  async get(request: TokenRequest, signal?: AbortSignal): Promise<D1Token> {
    const [held, nowMs, neededMs] = [this.#held, this.#clock.now(), minValidityMs(request)];
    const quiet = isWithin(nowMs, this.#askedAtMs, QUIET_MS);
    if (held && (isFresh(held, nowMs, neededMs) || (quiet && isUsable(held, nowMs, neededMs)))) return held.token;

    const hurried = this.#usable(nowMs + FALLBACK_TIMEOUT_MS, neededMs) !== undefined;
    try {
      if (neededMs === undefined) return await this.#share(request, hurried, signal);
      return await this.#shareMinimum(request, hurried, signal);
    } catch (error) {
      signal?.throwIfAborted();
      const fallback = this.#usable(this.#clock.now(), neededMs);
      if (!fallback) throw error;
      return fallback;
    }
  }

  /** Reports a token that D1 did not take. It gives the replacement, or the same token while there is none. */
  async replace(token: D1Token, correlationId: string, signal?: AbortSignal): Promise<D1Token> {
    const held = this.#usable(this.#clock.now());
    if (held && held.accessToken !== token.accessToken) return held;
    const report = { correlationId, rejectedTokenSha256: tokenSha256(token.accessToken) };
    return this.#share(report, false, signal).catch(() => signal?.throwIfAborted() ?? token);
  }

  /** Starts to ask for the next token, if it is time. The caller must `finish` what it gets. */
  askEarly(correlationId?: string): EarlyAsk | undefined {
    const [held, nowMs] = [this.#held, this.#clock.now()];
    if (!held || nowMs < this.#askEarlyAtMs || !isFresh(held, nowMs)) return undefined;
    this.#askEarlyAtMs = nextEarlyAskMs(held, this.#clock);
    return new EarlyAsk(this.#clock, (signal) => this.#ask({ correlationId, renewAhead: true }, true, signal));
  }

  /** The calls of a burst may each state another minimum. One of them asks, and its token will do for most. */
  async #shareMinimum(request: TokenRequest, hurried: boolean, signal?: AbortSignal): Promise<D1Token> {
    let own: Promise<D1Token> | undefined;
    const ask = (shared: AbortSignal) => {
      own = this.#ask(request, hurried, shared);
      return own;
    };
    for (let round = 0; round < SHARED_ROUNDS; round++) {
      try {
        await this.#invocations.run("minimum", ask, signal);
      } catch (error) {
        const { code, stage } = asBrokerError(error, "invoke");
        if (own || signal?.aborted || stage === "invoke") throw error;
        if (code === "TOKEN_TOO_SHORT") break;
        // Renewal is failing, but the broker's token may do as a fallback for a smaller minimum.
        await this.#share({ correlationId: request.correlationId }, hurried, signal);
        throw error;
      }
      const token = own ?? this.#usable(this.#clock.now(), minValidityMs(request));
      if (token) return token;
    }
    return this.#share(request, hurried, signal);
  }

  #share(request: TokenRequest, hurried: boolean, signal?: AbortSignal): Promise<D1Token> {
    const key = `${request.minValiditySeconds} ${request.rejectedTokenSha256}`;
    return this.#invocations.run(key, (shared) => this.#ask(request, hurried, shared), signal);
  }

  async #ask(request: TokenRequest, hurried: boolean, signal: AbortSignal): Promise<D1Token> {
    const clock = this.#clock;
    const correlationId = request.correlationId ?? randomUUID();
    const limit = {
      timeoutMs: hurried ? Math.min(FALLBACK_TIMEOUT_MS, this.#timeoutMs) : this.#timeoutMs,
      attempts: hurried ? 1 : undefined,
      patienceMs: PATIENCE_MS,
      retries: isLambdaFailure,
      signal,
      stage: "invoke",
      service: "The broker",
    } as const;
    try {
      const reply = await withAttempts(clock, limit, (limited) => this.#invoke({ ...request, correlationId }, limited));
      const token = readTokenReply(reply, clock.now());
      this.#hold(token, request.rejectedTokenSha256);
      return token;
    } catch (error) {
      throw asBrokerError(error, "invoke", correlationId);
    } finally {
      if (!signal.aborted) this.#askedAtMs = clock.now();
    }
  }

  #hold(token: D1Token, rejectedSha256: string | undefined): void {
    const held = this.#held;
    const expiresAtMs = Date.parse(token.expiresAt);
    if (held && held.expiresAtMs > expiresAtMs && tokenSha256(held.token.accessToken) !== rejectedSha256) return;
    // The reply does not give a token's whole life. One served with less than the grace margin is short-lived.
    const leftMs = expiresAtMs - this.#clock.now();
    const lifetimeMs = leftMs < GRACE_MARGIN_MS ? leftMs : STANDARD_LIFETIME_MS;
    this.#held = { token, resolved: Promise.resolve(token), expiresAtMs, lifetimeMs };
    this.#askEarlyAtMs = nextEarlyAskMs(this.#held, this.#clock);
  }

  #usable(atMs: number, neededMs?: number): D1Token | undefined {
    return this.#held && isUsable(this.#held, atMs, neededMs) ? this.#held.token : undefined;
  }
}
