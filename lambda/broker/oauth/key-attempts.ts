import { fingerprint } from "../../core/access-token.js";
import { retry } from "../../core/async/hedge.js";
import { amend, asBrokerError, type D1BrokerError } from "../../core/errors.js";
import type { Identity } from "../../core/identity/identity.js";
import type { KeySetting } from "../../core/settings/keys.js";
import { type CachedToken, expiresAt } from "../shared/cached-token.js";
import type { Call } from "../shared/call.js";
import { signAssertion } from "./assertion.js";
import { sendAssertion } from "./exchange.js";
import type { BrokerParts } from "./parts.js";
import { exchangeRetryPolicy, isKeyFailure, MIN_ATTEMPT_MS } from "./retry-policy.js";
import { readToken } from "./token-reply.js";

/** One attempt: sign an assertion with KMS, and exchange it with D1. */
async function exchangeOnce(parts: BrokerParts, call: Call, key: KeySetting, loading: Promise<Identity>) {
  const { clock } = parts;
  const startMs = clock.now();
  async function timed<T>(step: Promise<T>): Promise<{ result: T; ms: number }> {
    const result = await step;
    return { result, ms: clock.now() - startMs };
  }

  // Both are awaited even if one fails, so that nothing is left running when Lambda freezes the process.
  const [signing, reading] = await Promise.allSettled([timed(signAssertion(parts, key, call)), timed(loading)]);
  if (reading.status === "rejected") throw reading.reason;
  if (signing.status === "rejected") throw signing.reason;
  const { result: assertion, ms: signMs } = signing.value;
  const { result: identity, ms: secretMs } = reading.value;

  const exchange = await sendAssertion(parts, identity, assertion, call);
  const timings = { signMs, secretMs, exchangeMs: exchange.receivedAtMs - exchange.sentAtMs };
  return { token: readToken(exchange, key.kid), timings };
}

/** Gets a token with the first signing key that works. The identity may still be loading while KMS signs. */
export async function exchangeWithAnyKey(
  parts: BrokerParts,
  call: Call,
  identity: Promise<Identity>,
  logMessage = "token renewed",
): Promise<CachedToken> {
  const { settings, clock, telemetry } = parts;
  const timeLeftMs = () => call.deadlineMs - clock.now();
  const failures: D1BrokerError[] = [];
  for (const [index, key] of settings.signingKeys.entries()) {
    const hasNextKey = index < settings.signingKeys.length - 1;
    const policy = exchangeRetryPolicy(timeLeftMs, hasNextKey);
    try {
      const { token, timings } = await retry(clock, policy, (_, attempt) =>
        exchangeOnce(parts, call, key, identity).catch((thrown: unknown) => {
          const error = asBrokerError(thrown, "exchange");
          telemetry.log("warn", "attempt failed", call, { kid: key.kid, attempt, error: error.toJSON() });
          throw error;
        }),
      );
      const { kid, secretVersionId } = token;
      const fields = { kid, secretVersionId, token: fingerprint(token), expiresAt: expiresAt(token), ...timings };
      telemetry.log("info", logMessage, call, fields);
      if (index > 0) telemetry.metric("KeyFallbacks");
      return token;
    } catch (thrown) {
      const error = asBrokerError(thrown, "exchange");
      failures.push(error);
      if (!isKeyFailure(error) || timeLeftMs() < MIN_ATTEMPT_MS) break;
    }
  }
  // Report a retryable error if there is one, because the next renewal may succeed with that key.
  const chosen = failures.reduce((best, error) => (best.retryable && !error.retryable ? best : error));
  if (failures.length === 1) throw chosen;
  const tried = failures.map((error, index) => `"${settings.signingKeys[index]?.kid}" (${error.code})`);
  throw amend(chosen, { reason: `${chosen.reason} Keys tried: ${tried.join(", ")}.` });
}
