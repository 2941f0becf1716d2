import { fingerprint } from "../core/access-token.js";
import type { Clock } from "../core/clock.js";
import { amend, asBrokerError, type D1BrokerError } from "../core/errors.js";
import { minValidityMs, type TokenRequest } from "../core/protocol.js";
import type { Call } from "./call.js";
import type { HeldToken } from "./held-token.js";
import {
  freshToken,
  merge,
  type Need,
  obstacle,
  type RenewalState,
  shouldRenew,
  tokenTooShort,
  usableToken,
  withFailure,
  withRejection,
  withToken,
} from "./renewal-state.js";
import type { SharedCache } from "./shared-cache.js";
import type { Telemetry } from "./telemetry.js";

export interface CacheParts {
  readonly issue: (call: Call) => Promise<HeldToken>;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  readonly shared?: SharedCache;
}

/** Holds the token in the execution context, and renews it for one call at a time. */
export class TokenCache {
  readonly #parts: CacheParts;
  #state: RenewalState = {};
  #renewal?: Promise<boolean>;

  constructor(parts: CacheParts) {
    this.#parts = parts;
  }

  /** A token for a caller: the held one, a new one, or the held one after all if renewal fails. */
  async get(request: TokenRequest, call: Call): Promise<HeldToken> {
    const { clock, telemetry } = this.#parts;
    const sha256 = request.rejectedTokenSha256;
    const need = {
      minValidityMs: minValidityMs(request),
      rejection: sha256 ? { sha256, atMs: clock.now() } : undefined,
    };
    if (sha256) telemetry.log("warn", "token reported rejected", call, { token: fingerprint({ sha256 }) });

    const hit = sha256 ? undefined : freshToken(this.#state, need, clock.now());
    const exchanged = hit ? false : await this.#satisfy(need, call);
    const fresh = hit ?? freshToken(this.#state, need, clock.now());
    const token = fresh ?? usableToken(this.#state, need, clock.now());
    if (!token) throw this.#refusal(need, call);

    if (!fresh && this.#state.failure) {
      telemetry.metric("ServedAfterFailure");
      telemetry.log("warn", "serving the held token after a failed renewal", call, { token: fingerprint(token) });
    } else if (!exchanged) telemetry.metric("CacheHits");
    return token;
  }

  /** Renews ahead of need. It throws if renewal is due and fails, even while callers still get the held token. */
  async refresh(call: Call): Promise<{ token: HeldToken; renewed: boolean }> {
    const need = { scheduled: true };
    const renewed = await this.#satisfy(need, call);
    const nowMs = this.#parts.clock.now();
    const token =
      freshToken(this.#state, need, nowMs) ??
      (obstacle(this.#state, need, nowMs) ? undefined : usableToken(this.#state, need, nowMs));
    if (!token) throw this.#refusal(need, call);
    return { token, renewed };
  }

  /** Takes over a token got elsewhere: Thales does not say whether a new token ends the older ones. */
  async adopt(token: HeldToken, call: Call): Promise<void> {
    this.#state = withToken(this.#state, token, this.#parts.clock.now());
    await this.#parts.shared?.publish(this.#state, call);
  }

  /** Does what may be done to meet a need, and says whether this call got a token from D1. */
  async #satisfy(need: Need, call: Call): Promise<boolean> {
    const { clock, shared } = this.#parts;
    for (;;) {
      this.#state = withRejection(this.#state, need);
      // A report may be about a token that only the table has.
      if (freshToken(this.#state, need, clock.now()) && !(shared && need.rejection)) return false;
      if (!this.#renewal) break;
      await this.#renewal;
    }
    this.#renewal = this.#renew(need, call).finally(() => {
      this.#renewal = undefined;
    });
    return this.#renewal;
  }

  async #renew(need: Need, call: Call): Promise<boolean> {
    const { issue, clock, telemetry, shared } = this.#parts;
    const learn = (stored: RenewalState) => {
      this.#state = withRejection(merge(this.#state, stored), need);
      return this.#state;
    };
    if (shared && !(await shared.awaitTurn(learn, need, call))) return false;
    if (!shouldRenew(this.#state, need, clock.now())) return false;

    try {
      await this.adopt(await issue(call), call);
      return true;
    } catch (thrown) {
      const error = asBrokerError(thrown, "exchange", call.correlationId);
      this.#state = withFailure(this.#state, error, clock.now());
      telemetry.failure("RenewalFailures", error.code);
      telemetry.log("error", "renewal failed", call, { error: error.toJSON() });
      await shared?.publish(this.#state, call);
      return false;
    }
  }

  #refusal(need: Need, { correlationId }: Call): D1BrokerError {
    const error =
      obstacle(this.#state, need, this.#parts.clock.now()) ?? this.#state.failure?.error ?? tokenTooShort(need);
    if (!error.correlationId || error.correlationId === correlationId) return error;
    const reason = `${error.reason} This is remembered from the request with correlation id ${error.correlationId}.`;
    return amend(error, { reason, correlationId });
  }
}
