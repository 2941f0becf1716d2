import { asBrokerError, D1BrokerError } from "../../core/errors.js";
import { isUsable } from "../../core/freshness.js";
import { refusalInError } from "../../core/http/certificate-rejection.js";
import { subjectOf } from "../../core/identity/identity.js";
import type { Check, Serving } from "../../core/protocol.js";
import type { TokenCache } from "../cache/token-cache.js";
import { type IssuerParts, issueToken } from "../oauth/token-issuer.js";
import { attemptTimeoutMs, type Call, hurry } from "../shared/call.js";
import { expiresAt, type HeldToken } from "../shared/held-token.js";
import type { Diagnosis } from "./diagnose.js";

const ROLL_BACK =
  "D1 accepts an earlier certificate. Run `d1-token-broker cert rollback`, unless you are waiting for Thales to activate this one.";

/** Another version has got a token where the current one got none, so these failures are the current one's own. */
function adviseRollback(check: Check): Check {
  return check.status === "failed" && check.name !== "key" ? { ...check, fix: ROLL_BACK } : check;
}

/** Why callers may fail although there is a token. */
function doubtOf(
  checks: readonly Check[],
  token: HeldToken,
  renewal: unknown,
  isReadable: boolean,
): string | undefined {
  if (token.rejected) return "a caller has reported that D1 answered 401 to the held token";
  if (renewal instanceof D1BrokerError && refusalInError(renewal)) return "it seems that D1 refuses the certificate";
  const isUnread = checks.some(({ name, code }) => name === "certificate" && code?.startsWith("SECRET_"));
  return isUnread || !isReadable ? "the certificate has expired or cannot be read, and every call needs it" : undefined;
}

/** The checks allow no fallback. This finds out what callers get, for whom every fallback is allowed. */
export async function survey(
  parts: IssuerParts,
  tokens: TokenCache,
  diagnosis: Diagnosis & { versionId?: string },
  call: Call,
) {
  const { certificates, clock } = parts;
  const held = diagnosis.token ? undefined : await tokens.newest(call);
  const renewal =
    diagnosis.token ??
    (await issueToken(parts, hurry(call, clock.now()), held?.secretVersionId).catch((error: unknown) =>
      asBrokerError(error, "exchange"),
    ));
  const renewed = renewal instanceof D1BrokerError ? undefined : renewal;
  if (renewed) await tokens.adopt(renewed, call);

  const token = renewed ?? (held && isUsable(held, clock.now()) ? held : undefined);
  const secretVersionId = token?.secretVersionId;
  // A diagnosis keeps its last key's token, while a renewal takes the first key that works.
  const kid = diagnosis.checks.find(({ name, status }) => name === "exchange" && status === "ok")?.kid ?? token?.kid;
  const identity = secretVersionId
    ? await certificates.source
        .load({ VersionId: secretVersionId }, attemptTimeoutMs(call, clock))
        .catch(() => undefined)
    : undefined;
  // A failed renewal tells of the current version, which may not be the token's.
  const isOwn = diagnosis.versionId === secretVersionId;
  const serving: Serving = {
    renews: Boolean(renewed),
    expiresAt: token && expiresAt(token),
    kid,
    secretVersionId,
    subject: identity && subjectOf(identity.leaf),
    doubt:
      token && doubtOf(diagnosis.checks, token, isOwn ? renewal : undefined, Boolean(identity) || !secretVersionId),
  };
  const standsIn = renewed && diagnosis.versionId !== undefined && diagnosis.versionId !== secretVersionId;
  return {
    serving,
    checks: standsIn ? diagnosis.checks.map(adviseRollback) : diagnosis.checks,
  };
}
