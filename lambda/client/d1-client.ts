import { LambdaClient } from "@aws-sdk/client-lambda";
import { SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { NO_IDLE_SOCKETS } from "../core/aws-calls.js";
import { type Clock, systemClock } from "../core/clock.js";
import { IdentitySource, secretsManagerReader } from "../core/identity/identity-source.js";
import { type D1Token, parseRequest } from "../core/protocol.js";
import { type ApiParts, callApi } from "./api-caller.js";
import { prepareRequest } from "./api-request.js";
import { toResponse } from "./api-response.js";
import { ConnectionPool } from "./connection-pool.js";
import { IdentityHolder } from "./identity-holder.js";
import { lambdaInvoker } from "./invoke-broker.js";
import { apiSettings, type D1ClientOptions, tokenSettings } from "./options.js";
import { TokenHolder } from "./token-holder.js";

/** Options of `D1Client.getToken`. */
export interface GetTokenOptions {
  /**
   * The life that the token must have left, from 0 to 600.
   * @default 60, or 10 while renewal is failing
   */
  readonly minValiditySeconds?: number;
  /** Passed on to the broker's log and to D1, if the broker has to be asked. */
  readonly correlationId?: string;
  /** Ends this call's wait. Others who wait for the same invocation go on. */
  readonly signal?: AbortSignal;
}

/** Calls Thales D1 with a token from the broker, over mTLS. Create it once, outside the handler. */
export class D1Client {
  readonly #options: D1ClientOptions;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #tokens: TokenHolder;
  #api?: ApiParts & { readonly origin: string };

  /** @throws D1BrokerError if the broker's name is missing or an option is wrong. */
  constructor(options: D1ClientOptions = {}) {
    const { functionName, timeoutMs } = tokenSettings(options);
    const invoke = lambdaInvoker(options.lambda ?? new LambdaClient(NO_IDLE_SOCKETS), functionName);
    this.#options = options;
    this.#clock = options.now ? { ...systemClock, now: options.now } : systemClock;
    this.#timeoutMs = timeoutMs;
    this.#tokens = new TokenHolder(invoke, this.#clock, timeoutMs);
  }

  /**
   * The held token, or one from the broker.
   * @throws D1BrokerError, or the signal's reason.
   */
  getToken(options?: GetTokenOptions): Promise<D1Token> {
    return options ? this.#getTokenWith(options) : (this.#tokens.peek() ?? this.#tokens.get({}));
  }

  /**
   * `fetch` for D1's origin, with the bearer token, a correlation id and mTLS. It is bound, so it can be handed to a
   * generated API client. A 401 is retried once with a new token. Nothing else is retried, and no redirect is followed.
   * @throws D1BrokerError, or the signal's reason.
   */
  readonly fetch = async (input: string | URL | Request, init?: RequestInit): Promise<Response> => {
    this.#api ??= this.#wireApi();
    const request = await prepareRequest(this.#api.origin, input, init);
    request.signal?.throwIfAborted();
    return toResponse(request, await callApi(this.#api, request));
  };

  /** Closes idle connections. A Lambda function need not call it, and the client stays usable. */
  close(): void {
    this.#api?.pool.closeIdle();
  }

  async #getTokenWith(options: GetTokenOptions): Promise<D1Token> {
    options.signal?.throwIfAborted();
    const { minValiditySeconds, correlationId } = parseRequest(options);
    return this.#tokens.get({ minValiditySeconds, correlationId }, options.signal);
  }

  #wireApi(): ApiParts & { origin: string } {
    const clock = this.#clock;
    const { route, secretId, requestTimeoutMs } = apiSettings(this.#options);
    const secretsManager = this.#options.secretsManager ?? new SecretsManagerClient(NO_IDLE_SOCKETS);
    const source = new IdentitySource(secretsManagerReader(secretsManager, secretId), clock);
    return {
      origin: route.origin,
      tokens: this.#tokens,
      identities: new IdentityHolder(source, clock, this.#timeoutMs),
      pool: new ConnectionPool(route, clock),
      clock,
      requestTimeoutMs,
    };
  }
}
