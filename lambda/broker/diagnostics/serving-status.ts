import { asBrokerError, D1BrokerError } from "../../core/errors.js";
import { isUsable } from "../../core/freshness.js";
import { subjectOf } from "../../core/identity/identity.js";
import { rejectionInError } from "../../core/mtls/certificate-rejection.js";
import type { Check, Serving } from "../../core/protocol.js";
import type { TokenCache } from "../cache/token-cache.js";
import type { BrokerParts } from "../oauth/parts.js";
import { issueToken } from "../oauth/token-issuer.js";
import { type CachedToken, expiresAt } from "../shared/cached-token.js";
import { attemptTimeoutMs, type Call, withFallbackDeadline } from "../shared/call.js";
import type { Diagnosis } from "./diagnose.js";

const ROLL_BACK =
  "D1 accepts an earlier certificate. Run `d1-token-broker cert rollback`, unless you are waiting for Thales to activate this one.";

/** Another version of the secret obtained a token, so the current version is the cause of these failures. */
function adviseRollback(check: Check): Check {
  return check.status === "failed" && check.name !== "key" ? { ...check, fix: ROLL_BACK } : check;
}

/** Why callers may fail although there is a token. */
function explainDoubt(
  checks: readonly Check[],
  token: CachedToken,
  renewal: unknown,
  isReadable: boolean,
): string | undefined {
  if (token.rejected) return "a caller has reported that D1 answered 401 to the held token";
  if (renewal instanceof D1BrokerError && rejectionInError(renewal)) return "it seems that D1 refuses the certificate";
  const isUnread = checks.some(({ name, code }) => name === "certificate" && code?.startsWith("SECRET_"));
  return isUnread || !isReadable ? "the certificate has expired or cannot be read, and every call needs it" : undefined;
}

/** Finds out what callers get. Unlike the checks, they benefit from every retry and fallback. */
export async function servingStatus(
  parts: BrokerParts,
  tokens: TokenCache,
  diagnosis: Diagnosis & { versionId?: string },
  call: Call,
) {
  const { certificates, clock } = parts;
  const held = diagnosis.token ? undefined : await tokens.newest(call);
  const renewal =
    diagnosis.token ??
    (await issueToken(parts, withFallbackDeadline(call, clock.now()), held?.secretVersionId).catch((error: unknown) =>
      asBrokerError(error, "exchange"),
    ));
  const renewed = renewal instanceof D1BrokerError ? undefined : renewal;
  if (renewed) await tokens.store(renewed, call);

  const token = renewed ?? (held && isUsable(held, clock.now()) ? held : undefined);
  const secretVersionId = token?.secretVersionId;
  // A diagnosis keeps its last key's token, while a renewal takes the first key that works.
  const kid = diagnosis.checks.find(({ name, status }) => name === "exchange" && status === "ok")?.kid ?? token?.kid;
  const identity = secretVersionId
    ? await certificates.source
        .load({ VersionId: secretVersionId }, attemptTimeoutMs(call, clock))
        .catch(() => undefined)
    : undefined;
  // A renewal's error is about the secret's current version, which may not be the one that obtained the token.
  const isOwn = diagnosis.versionId === secretVersionId;
  const serving: Serving = {
    renews: Boolean(renewed),
    expiresAt: token && expiresAt(token),
    kid,
    secretVersionId,
    subject: identity && subjectOf(identity.leaf),
    doubt:
      token &&
      explainDoubt(diagnosis.checks, token, isOwn ? renewal : undefined, Boolean(identity) || !secretVersionId),
  };
  const usesFallback = renewed && diagnosis.versionId !== undefined && diagnosis.versionId !== secretVersionId;
  return {
    serving,
    checks: usesFallback ? diagnosis.checks.map(adviseRollback) : diagnosis.checks,
  };
}
