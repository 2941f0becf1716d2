import { isUsable } from "../core/freshness.js";
import { subjectOf } from "../core/identity/identity.js";
import type { Check, Serving } from "../core/protocol.js";
import type { TokenCache } from "./cache/token-cache.js";
import type { Diagnosis } from "./diagnose.js";
import { type IssuerParts, issueToken } from "./issue/token-issuer.js";
import { attemptTimeoutMs, type Call } from "./shared/call.js";
import { expiresAt, type HeldToken } from "./shared/held-token.js";

const ROLL_BACK =
  "D1 accepts an earlier certificate. Run `d1-token-broker cert rollback`, unless you are waiting for Thales to activate this one.";

/** Another version has got a token with the same key, so these failures are the current version's own. */
function adviseRollback(check: Check, { kid }: HeldToken): Check {
  const isCertificate =
    check.name === "certificate" || check.name === "tls" || (check.name === "exchange" && check.kid === kid);
  return check.status === "failed" && isCertificate ? { ...check, fix: ROLL_BACK } : check;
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
  const renewed = diagnosis.token ?? (await issueToken(parts, call, held?.secretVersionId).catch(() => undefined));
  if (renewed) await tokens.adopt(renewed, call);

  const token = renewed ?? (held && isUsable(held, clock.now()) ? held : undefined);
  const { kid, secretVersionId } = token ?? {};
  const identity = secretVersionId
    ? await certificates.source
        .load({ VersionId: secretVersionId }, attemptTimeoutMs(call, clock))
        .catch(() => undefined)
    : undefined;
  const serving: Serving = {
    renews: Boolean(renewed),
    expiresAt: token && expiresAt(token),
    kid,
    secretVersionId,
    subject: identity && subjectOf(identity.leaf),
  };
  const standsIn = renewed && diagnosis.versionId !== undefined && diagnosis.versionId !== secretVersionId;
  return {
    serving,
    checks: standsIn ? diagnosis.checks.map((check) => adviseRollback(check, renewed)) : diagnosis.checks,
  };
}
