import { randomUUID } from "node:crypto";
import { type Clock, systemClock } from "../core/async/clock.js";
import { Semaphore } from "../core/async/semaphore.js";
import { withTimeout } from "../core/async/timeout.js";
import { D1BrokerError } from "../core/errors.js";
import type { HttpReply } from "../core/http/connection.js";
import { IdentitySource } from "../core/identity/identity-source.js";
import { readSecretWith } from "../core/identity/read-secret.js";
import { ApiCall, type ApiParts, type SendObserver } from "./call/api-call.js";
import type { ApiRequest } from "./call/api-request.js";
import { type CallListener, type D1CallReport, notify } from "./call/call-report.js";
import { ConnectionPool, loadUndici } from "./call/connection-pool.js";
import { getCredentials } from "./credentials/credentials.js";
import { IdentityHolder } from "./credentials/identity-holder.js";
import { lambdaInvoker } from "./credentials/invoke-broker.js";
import { TokenHolder } from "./credentials/token-holder.js";
import { apiSettings, callListeners, type D1ClientOptions, tokenSettings } from "./options.js";

/** Converts between one kind of caller (`fetch`, or the proxy) and the client's own request and reply. */
export interface CallAdapter<T> {
  /** For the report of a call that `prepare` refuses. */
  readonly method: unknown;
  readonly progress: SendObserver;
  prepare(origin: string): ApiRequest;
  finish(request: ApiRequest, reply: HttpReply): T;
}

/** A client's parts, wired together. It knows nothing of `Request` and `Response`. */
export class ClientCore {
  readonly clock: Clock;
  readonly tokens: TokenHolder;
  readonly #options: D1ClientOptions;
  readonly #timeoutMs: number;
  readonly #listeners: readonly CallListener[];
  #api?: ApiParts;

  constructor(options: D1ClientOptions) {
    const { functionName, timeoutMs } = tokenSettings(options);
    this.#options = options;
    this.#timeoutMs = timeoutMs;
    this.#listeners = callListeners(options, functionName);
    this.clock = options.now ? { ...systemClock, now: options.now } : systemClock;
    this.tokens = new TokenHolder(lambdaInvoker(options.lambda, functionName), this.clock, timeoutMs);
  }

  /** What a call needs besides a token. It throws if a setting is missing. */
  get api(): ApiParts {
    this.#api ??= this.#wireApi();
    return this.#api;
  }

  /** Makes a call, and reports it however it ends. */
  async call<T>({ method, progress, prepare, finish }: CallAdapter<T>): Promise<T> {
    const startMs = performance.now();
    let request: ApiRequest | undefined;
    let outcome: Pick<D1CallReport, "status" | "code"> | undefined;
    try {
      request = prepare(this.api.origin);
      const reply = await new ApiCall(this.api, request, progress).run();
      outcome = { status: reply.status };
      return finish(request, reply);
    } catch (error) {
      outcome = { code: error instanceof D1BrokerError ? error.code : "ABORTED" };
      throw error;
    } finally {
      for (const listener of this.#listeners) {
        void notify(listener, {
          method:
            request?.method ??
            (typeof method === "string" && /^[a-z]{1,16}$/i.test(method) ? method.toUpperCase() : ""),
          ...outcome,
          durationMs: Math.round(performance.now() - startMs),
          sends: progress.sends,
          correlationId: request?.correlationId ?? randomUUID(),
        });
      }
    }
  }

  /** Fetches the token and the certificate, and loads the code that a call needs. It throws what a call would. */
  async warmUp(timeoutMs: number, signal?: AbortSignal): Promise<void> {
    const limit = { timeoutMs, signal, stage: "invoke", service: "The broker" } as const;
    await withTimeout(this.clock, limit, (timeoutSignal) =>
      getCredentials(this.api, { correlationId: randomUUID(), signal: timeoutSignal }),
    );
    await loadUndici();
  }

  closeIdle(): void {
    this.#api?.pool.closeIdle();
  }

  #wireApi(): ApiParts {
    const { clock, tokens } = this;
    const { endpoint, secretId, maxConnections, ...timeouts } = apiSettings(this.#options, this.#timeoutMs);
    const source = new IdentitySource(readSecretWith(this.#options.secretsManager), secretId, clock);
    const identities = new IdentityHolder(source, clock, this.#timeoutMs);
    // A call that is cut off may have been carried out, so only one at a time is sent with too little time.
    const semaphore = new Semaphore(clock, maxConnections, 1);
    const pool = new ConnectionPool(endpoint, clock, semaphore);
    return { ...timeouts, origin: endpoint.origin, tokens, identities, semaphore, pool, clock };
  }
}
