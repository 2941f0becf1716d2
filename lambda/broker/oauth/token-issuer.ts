import { asBrokerError, type D1BrokerError } from "../../core/errors.js";
import { refusalInError } from "../../core/http/certificate-rejection.js";
import { type Identity, summarise } from "../../core/identity/identity.js";
import type { Call } from "../shared/call.js";
import type { HeldToken } from "../shared/held-token.js";
import type { Certificates, ChosenIdentity } from "./certificates.js";
import { type AttemptParts, tryKeys } from "./key-attempts.js";
import { MIN_ATTEMPT_MS } from "./retry-policy.js";

export interface IssuerParts extends AttemptParts {
  readonly certificates: Certificates;
}

/** D1 may also refuse a certificate as it refuses an assertion, so an unproven one is suspected of that too. */
function mayBeCertificate(error: D1BrokerError, proven: boolean): boolean {
  if (refusalInError(error)) return true;
  return error.code === "D1_REFUSED" && (!proven || error.upstreamStatus === 403);
}

async function exchangeWith(parts: IssuerParts, call: Call, choosing: Promise<ChosenIdentity>): Promise<HeldToken> {
  const { certificates, clock, telemetry } = parts;
  const publishDaysLeft = ({ leaf }: Identity) =>
    telemetry.metric("CertificateDaysLeft", summarise(leaf, clock.now()).daysLeft);
  const loading = choosing.then(({ identity, insteadOf }) => {
    if (!insteadOf) publishDaysLeft(identity);
    return identity;
  });
  const token = await tryKeys(parts, call, loading);
  const { identity, insteadOf } = await choosing;
  certificates.accepted = identity;
  if (insteadOf) {
    // A stand-in's expiry matters only once it is in service.
    publishDaysLeft(identity);
    telemetry.metric("IdentityFallbacks");
    const fields = { secretVersionId: identity.versionId, error: insteadOf.toJSON() };
    telemetry.log("warn", "using the last good identity", call, fields);
  }
  return token;
}

/** Gets a new token from D1: with the secret's current version, or else with one that D1 still accepts. */
export async function issueToken(parts: IssuerParts, call: Call, lastVersionId?: string): Promise<HeldToken> {
  const { certificates, clock } = parts;
  const choosing = certificates.preferred(call, lastVersionId);
  let refusal: D1BrokerError;
  try {
    return await exchangeWith(parts, call, choosing);
  } catch (thrown) {
    refusal = asBrokerError(thrown, "exchange");
  }
  const first = await choosing;
  if (!mayBeCertificate(refusal, first.identity === certificates.accepted)) throw refusal;

  const insteadOf = first.insteadOf ?? refusal;
  const tried = new Set([first.identity.versionId]);
  for await (const identity of certificates.standIns(call, lastVersionId)) {
    if (call.deadlineMs - clock.now() < MIN_ATTEMPT_MS) break;
    if (tried.has(identity.versionId)) continue;
    tried.add(identity.versionId);
    try {
      return await exchangeWith(parts, call, Promise.resolve({ identity, insteadOf }));
    } catch (thrown) {
      const error = asBrokerError(thrown, "exchange");
      if (!mayBeCertificate(error, false)) throw error;
    }
  }
  throw insteadOf;
}
