import { fingerprint } from "../../core/access-token.js";
import type { Clock } from "../../core/async/clock.js";
import { amend, asBrokerError, type D1BrokerError } from "../../core/errors.js";
import { isUsable } from "../../core/freshness.js";
import { minValidityMs, type TokenRequest } from "../../core/protocol.js";
import { type Call, hurry } from "../shared/call.js";
import type { HeldToken } from "../shared/held-token.js";
import type { Telemetry } from "../shared/telemetry.js";
import { type Answer, type Decision, decide, decideAfterRenewal, type Need } from "./decision.js";
import { merge, type RenewalState, withFailure, withRejection, withToken } from "./renewal-state.js";
import type { SharedCache } from "./table/shared-cache.js";

export interface CacheParts {
  readonly issue: (call: Call, lastVersionId?: string) => Promise<HeldToken>;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  readonly renewBeforeMs: number;
  readonly shared?: SharedCache;
}

/** `renewed` says that this very call got a token from D1. */
type Outcome = Answer & { readonly renewed?: boolean };

function forCall(error: D1BrokerError, { correlationId }: Call): D1BrokerError {
  if (!error.correlationId || error.correlationId === correlationId) return error;
  const reason = `${error.reason} This is remembered from the request with correlation id ${error.correlationId}.`;
  return amend(error, { reason, correlationId });
}

/** Holds the token in the execution context, and renews it for one call at a time. */
export class TokenCache {
  readonly #parts: CacheParts;
  #state: RenewalState = {};
  #turn?: Promise<Outcome>;

  constructor(parts: CacheParts) {
    this.#parts = parts;
  }

  /** A token for a caller: the held one, a new one, or the held one after all if renewal fails. */
  async get(request: TokenRequest, call: Call): Promise<HeldToken> {
    const { clock, telemetry, renewBeforeMs } = this.#parts;
    const sha256 = request.rejectedTokenSha256;
    const need = {
      minValidityMs: minValidityMs(request),
      renewBeforeMs: request.renewAhead ? renewBeforeMs : undefined,
      rejection: sha256 ? { sha256, atMs: clock.now() } : undefined,
    };
    if (sha256) {
      telemetry.metric("RejectionReports");
      telemetry.log("warn", "token reported rejected", call, { token: fingerprint({ sha256 }) });
    }

    const outcome = await this.#satisfy(need, call);
    if (outcome.action === "refuse") throw forCall(outcome.error, call);
    const { token, afterFailure, renewed } = outcome;
    if (afterFailure) {
      telemetry.metric("ServedAfterFailure");
      telemetry.log("warn", "serving the held token after a failed renewal", call, { token: fingerprint(token) });
    } else if (!renewed) telemetry.metric("CacheHits");
    return token;
  }

  /** Renews ahead of need. It throws if renewal is due and fails, even while callers still get the held token. */
  async refresh(call: Call): Promise<{ token: HeldToken; renewed: boolean }> {
    const outcome = await this.#satisfy({ scheduled: true, renewBeforeMs: this.#parts.renewBeforeMs }, call);
    if (outcome.action === "refuse") throw forCall(outcome.error, call);
    return { token: outcome.token, renewed: outcome.renewed ?? false };
  }

  /** The newest token that this environment or the table has, whatever its age. */
  async newest(call: Call): Promise<HeldToken | undefined> {
    const shared = await this.#parts.shared?.peek(call);
    return merge(this.#state, shared ?? {}).token;
  }

  /** Takes over a token got elsewhere: Thales does not say whether a new token ends the older ones. */
  async adopt(token: HeldToken, call: Call): Promise<void> {
    this.#state = withToken(this.#state, token, this.#parts.clock.now());
    await this.#parts.shared?.publish(this.#state, call);
  }

  /** Notes that a trial has got, or may have got, a token that is not kept. */
  async noteTrial(call: Call): Promise<void> {
    this.#state = { ...this.#state, triedAtMs: this.#parts.clock.now() };
    await this.#parts.shared?.publish(this.#state, call);
  }

  async #satisfy(need: Need, call: Call): Promise<Outcome> {
    const { clock, shared } = this.#parts;
    for (;;) {
      this.#state = withRejection(this.#state, need.rejection);
      const decision = decide(this.#state, need, clock.now());
      // A report may be about a token that only the table has.
      if (decision.action === "serve" && !decision.afterFailure && !(shared && need.rejection)) return decision;
      if (!this.#turn) {
        this.#turn = this.#takeTurn(decision, need, call).finally(() => {
          this.#turn = undefined;
        });
        return this.#turn;
      }
      await this.#turn;
    }
  }

  async #takeTurn(alone: Decision, need: Need, call: Call): Promise<Outcome> {
    const { clock, shared } = this.#parts;
    // A reporter may be holding a dead token, so it waits for another environment's renewal as a cold caller does.
    const limited = need.rejection ? call : this.#limit(alone, need, call);
    const turn = await shared?.awaitTurn(this.#state, need, limited);
    if (turn) this.#state = merge(this.#state, turn.state);
    const decision = turn?.decision ?? alone;
    if (decision.action !== "renew") return decision;

    const renewed = await this.#renew(this.#limit(decision, need, limited), call);
    return { ...decideAfterRenewal(this.#state, need, clock.now()), renewed };
  }

  /** Hurries a call whose fallback will still do when it gives up. */
  #limit(decision: Decision, need: Need, call: Call): Call {
    const hurried = hurry(call, this.#parts.clock.now());
    const fallback = decision.action === "renew" ? decision.fallback : undefined;
    return fallback && isUsable(fallback, hurried.deadlineMs, need.minValidityMs) ? hurried : call;
  }

  async #renew(limited: Call, call: Call): Promise<boolean> {
    const { issue, clock, telemetry, shared } = this.#parts;
    try {
      await this.adopt(await issue(limited, this.#state.token?.secretVersionId), call);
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
}
