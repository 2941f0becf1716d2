import { randomUUID } from "node:crypto";
import { tokenSha256 } from "../../core/access-token.js";
import { type Clock, isWithin } from "../../core/async/clock.js";
import { hedge } from "../../core/async/hedge.js";
import { SingleFlight } from "../../core/async/single-flight.js";
import { asBrokerError, type D1BrokerError } from "../../core/errors.js";
import {
  GRACE_MARGIN_MS,
  isFresh,
  isUsable,
  RECHECK_INTERVAL_MS,
  STANDARD_LIFETIME_MS,
  type TokenLife,
} from "../../core/freshness.js";
import { type D1Token, minValidityMs, type TokenRequest } from "../../core/protocol.js";
import { type BrokerInvoker, readTokenReply } from "./invoke-broker.js";
import { optionalWaitMs, waitOptionally } from "./optional-wait.js";
import { nextPrefetchAtMs, TokenPrefetch } from "./token-prefetch.js";

interface ClientToken extends TokenLife {
  readonly token: D1Token;
}

/** The shared token may be too short-lived for other waiters, so retry once. */
const MAX_SHARED_ATTEMPTS = 2;

/** Longer than the broker's own timeout for one request, so that it can recover from one lost request by itself. */
const HEDGE_DELAY_MS = 3500;

/** The broker has retried its own failures already. Only Lambda's are worth another invocation. */
const isLambdaFailure = (error: D1BrokerError) => error.stage === "invoke" && error.upstreamError !== undefined;

/** Caches the token in the caller's own execution context. */
export class TokenHolder {
  readonly #invoke: BrokerInvoker;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #invocations: SingleFlight<D1Token>;
  #cached?: ClientToken;
  #invokedAtMs = Number.NEGATIVE_INFINITY;
  #prefetchAtMs = Number.POSITIVE_INFINITY;

  constructor(invoke: BrokerInvoker, clock: Clock, timeoutMs: number) {
    this.#invoke = invoke;
    this.#clock = clock;
    this.#timeoutMs = timeoutMs;
    this.#invocations = new SingleFlight(clock, timeoutMs);
  }

  /**
   * Returns the cached token, or one from the broker. If the broker fails, it falls back on the cached token while that
   * is usable.
   */
  async get(request: TokenRequest, signal?: AbortSignal, deadlineMs?: number): Promise<D1Token> {
    const clock = this.#clock;
    const nowMs = clock.now();
    const neededMs = minValidityMs(request);
    if (this.#cached && isFresh(this.#cached, nowMs, neededMs)) return this.#cached.token;
    const usable = this.#usable(nowMs, neededMs);
    const askedRecently = isWithin(nowMs, this.#invokedAtMs, RECHECK_INTERVAL_MS);
    if (usable && askedRecently) return usable;

    const fallback = this.#usable(nowMs + optionalWaitMs(clock, { deadlineMs }), neededMs);
    if (fallback) {
      // Until the next recheck, other calls use the cached token at once, even if this one is aborted.
      this.#invokedAtMs = nowMs;
      const newer = await waitOptionally(clock, { signal, deadlineMs }, (limited) => this.#ask(request, true, limited));
      return newer ?? this.#usable(clock.now(), neededMs) ?? this.#ask(request, false, signal);
    }
    try {
      return await this.#ask(request, false, signal);
    } catch (error) {
      signal?.throwIfAborted();
      const stillUsable = this.#usable(clock.now(), neededMs);
      if (!stillUsable) throw error;
      return stillUsable;
    }
  }

  /** Reports a token that D1 rejected. Returns the replacement, or the same token if there is none yet. */
  async replace(token: D1Token, correlationId: string, signal?: AbortSignal): Promise<D1Token> {
    const cached = this.#usable(this.#clock.now());
    if (cached && cached.accessToken !== token.accessToken) return cached;
    const report = { correlationId, rejectedTokenSha256: tokenSha256(token.accessToken) };
    try {
      return await this.#invokeShared(report, false, signal);
    } catch {
      signal?.throwIfAborted();
      return token;
    }
  }

  /** Starts to prefetch the next token if that is due. The caller must call `finish` on the result. */
  prefetch(correlationId?: string): TokenPrefetch | undefined {
    const cached = this.#cached;
    const nowMs = this.#clock.now();
    const isDue = cached && nowMs >= this.#prefetchAtMs && isFresh(cached, nowMs);
    if (!isDue) return undefined;
    this.#prefetchAtMs = nextPrefetchAtMs(cached, this.#clock);
    return new TokenPrefetch(this.#clock, (signal) =>
      this.#invokeBroker({ correlationId, renewAhead: true }, true, signal),
    );
  }

  #ask(request: TokenRequest, hasFallback: boolean, signal?: AbortSignal): Promise<D1Token> {
    if (request.minValiditySeconds === undefined) return this.#invokeShared(request, hasFallback, signal);
    return this.#invokeWithMinimum(request, hasFallback, signal);
  }

  /**
   * Shares one invocation among calls with different minimums. Otherwise each would cold-start a broker environment.
   */
  async #invokeWithMinimum(request: TokenRequest, hasFallback: boolean, signal?: AbortSignal): Promise<D1Token> {
    let ownInvocation: Promise<D1Token> | undefined;
    const invokeBroker = (shared: AbortSignal) => {
      ownInvocation = this.#invokeBroker(request, hasFallback, shared);
      return ownInvocation;
    };
    for (let round = 0; round < MAX_SHARED_ATTEMPTS; round++) {
      try {
        await this.#invocations.run("minimum", invokeBroker, signal);
      } catch (error) {
        const { code, stage } = asBrokerError(error, "invoke");
        const wouldFailAgain = ownInvocation !== undefined || stage === "invoke";
        if (wouldFailAgain || signal?.aborted) throw error;
        if (code === "TOKEN_TOO_SHORT") break;
        // Renewal is failing, but the broker's cached token may satisfy a smaller minimum, so fetch it as a fallback.
        await this.#invokeShared({ correlationId: request.correlationId }, hasFallback, signal);
        throw error;
      }
      const token = ownInvocation ?? this.#usable(this.#clock.now(), minValidityMs(request));
      if (token) return token;
    }
    return this.#invokeShared(request, hasFallback, signal);
  }

  #invokeShared(request: TokenRequest, hasFallback: boolean, signal?: AbortSignal): Promise<D1Token> {
    const key = `${request.minValiditySeconds} ${request.rejectedTokenSha256}`;
    return this.#invocations.run(key, (shared) => this.#invokeBroker(request, hasFallback, shared), signal);
  }

  async #invokeBroker(request: TokenRequest, hasFallback: boolean, signal: AbortSignal): Promise<D1Token> {
    const clock = this.#clock;
    const correlationId = request.correlationId ?? randomUUID();
    const limit = {
      timeoutMs: this.#timeoutMs,
      maxAttempts: hasFallback ? 1 : undefined,
      hedgeDelayMs: HEDGE_DELAY_MS,
      retryDelayMs: (error: D1BrokerError, backOffMs: number) => (isLambdaFailure(error) ? backOffMs : undefined),
      signal,
      stage: "invoke",
      service: "The broker",
    } as const;
    try {
      const reply = await hedge(clock, limit, (timeoutSignal) =>
        this.#invoke({ ...request, correlationId }, timeoutSignal),
      );
      const token = readTokenReply(reply, clock.now());
      this.#cache(token, request.rejectedTokenSha256);
      return token;
    } catch (error) {
      throw asBrokerError(error, "invoke", correlationId);
    } finally {
      if (!signal.aborted) this.#invokedAtMs = clock.now();
    }
  }

  #cache(token: D1Token, rejectedSha256: string | undefined): void {
    const cached = this.#cached;
    const expiresAtMs = Date.parse(token.expiresAt);
    const isCachedBetter =
      cached && cached.expiresAtMs > expiresAtMs && tokenSha256(cached.token.accessToken) !== rejectedSha256;
    if (isCachedBetter) return;
    // The reply does not give a token's whole life. One served with less than the grace margin is short-lived.
    const leftMs = expiresAtMs - this.#clock.now();
    const lifetimeMs = leftMs < GRACE_MARGIN_MS ? leftMs : STANDARD_LIFETIME_MS;
    this.#cached = { token, expiresAtMs, lifetimeMs };
    this.#prefetchAtMs = nextPrefetchAtMs(this.#cached, this.#clock);
  }

  #usable(atMs: number, neededMs?: number): D1Token | undefined {
    return this.#cached && isUsable(this.#cached, atMs, neededMs) ? this.#cached.token : undefined;
  }
}
