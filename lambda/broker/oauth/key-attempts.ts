import { fingerprint } from "../../core/access-token.js";
import { sleep } from "../../core/async/clock.js";
import { amend, asBrokerError, type D1BrokerError } from "../../core/errors.js";
import type { Identity } from "../../core/identity/identity.js";
import type { KeySetting } from "../../core/settings.js";
import { type CachedToken, expiresAt } from "../shared/cached-token.js";
import type { Call } from "../shared/call.js";
import { type AssertionParts, signAssertion } from "./assertion.js";
import { type ExchangeParts, sendAssertion } from "./exchange.js";
import { isKeyFailure, MIN_ATTEMPT_MS, retryDelayMs } from "./retry-policy.js";
import { readToken } from "./token-reply.js";

export interface AttemptParts extends AssertionParts, ExchangeParts {}

/** Exchanges with one identity: the keys in order of preference, each with its retries. */
class KeyAttempts {
  readonly #parts: AttemptParts;
  readonly #call: Call;
  readonly #identity: Promise<Identity>;
  readonly #logMessage: string;

  constructor(parts: AttemptParts, call: Call, identity: Promise<Identity>, logMessage: string) {
    this.#parts = parts;
    this.#call = call;
    this.#identity = identity;
    this.#logMessage = logMessage;
  }

  async run(): Promise<CachedToken> {
    const { settings, telemetry } = this.#parts;
    const failures: D1BrokerError[] = [];
    for (const [index, key] of settings.signingKeys.entries()) {
      try {
        const token = await this.#withRetries(key, index < settings.signingKeys.length - 1);
        if (index > 0) telemetry.metric("KeyFallbacks");
        return token;
      } catch (thrown) {
        const error = asBrokerError(thrown, "exchange");
        failures.push(error);
        if (!isKeyFailure(error) || this.#timeLeftMs() < MIN_ATTEMPT_MS) break;
      }
    }
    // A failure that may pass says more about the next try than a key that is known not to work.
    const chosen = failures.reduce((best, error) => (best.retryable && !error.retryable ? best : error));
    if (failures.length === 1) throw chosen;
    const tried = failures.map((error, index) => `"${settings.signingKeys[index]?.kid}" (${error.code})`);
    throw amend(chosen, { reason: `${chosen.reason} Keys tried: ${tried.join(", ")}.` });
  }

  async #withRetries(key: KeySetting, hasNextKey: boolean): Promise<CachedToken> {
    const { clock, telemetry } = this.#parts;
    for (let number = 1; ; number++) {
      try {
        return await this.#attempt(key);
      } catch (thrown) {
        const error = asBrokerError(thrown, "exchange");
        telemetry.log("warn", "attempt failed", this.#call, { kid: key.kid, attempt: number, error: error.toJSON() });
        const delayMs = retryDelayMs(error, { number, hasNextKey, timeLeftMs: this.#timeLeftMs() }, clock.jitter());
        if (delayMs === undefined) throw error;
        await sleep(clock, delayMs);
      }
    }
  }

  async #attempt(key: KeySetting): Promise<CachedToken> {
    const { clock, telemetry } = this.#parts;
    const startMs = clock.now();
    const timed = async <T>(step: Promise<T>) => [await step, clock.now() - startMs] as const;

    // Both are awaited even if one fails, so that nothing is left running when Lambda freezes the process.
    const [signing, reading] = await Promise.allSettled([
      timed(signAssertion(this.#parts, key, this.#call)),
      timed(this.#identity),
    ]);
    if (reading.status === "rejected") throw reading.reason;
    if (signing.status === "rejected") throw signing.reason;
    const [[assertion, signMs], [identity, secretMs]] = [signing.value, reading.value];

    const exchange = await sendAssertion(this.#parts, identity, assertion, this.#call);
    const token = readToken(exchange, key.kid);
    telemetry.log("info", this.#logMessage, this.#call, {
      kid: key.kid,
      secretVersionId: identity.versionId,
      token: fingerprint(token),
      expiresAt: expiresAt(token),
      signMs,
      secretMs,
      exchangeMs: exchange.receivedAtMs - exchange.sentAtMs,
    });
    return token;
  }

  #timeLeftMs(): number {
    return this.#call.deadlineMs - this.#parts.clock.now();
  }
}

/** Gets a token with an identity, which may still be on its way while KMS signs. */
export function exchangeWithAnyKey(
  parts: AttemptParts,
  call: Call,
  identity: Promise<Identity>,
  logMessage = "token renewed",
) {
  return new KeyAttempts(parts, call, identity, logMessage).run();
}
