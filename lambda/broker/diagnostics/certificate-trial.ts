import { asBrokerError } from "../../core/errors.js";
import type { Identity } from "../../core/identity/identity.js";
import { STAGE } from "../../core/identity/stages.js";
import { invalidRequest, type TrialReply } from "../../core/protocol.js";
import { exchangeWithAnyKey } from "../oauth/key-attempts.js";
import type { BrokerParts } from "../oauth/parts.js";
import { attemptTimeoutMs, type Call } from "../shared/call.js";

/** Only whoever may write the secret can give a version one of these, so a caller cannot choose any other. */
const TRIED_STAGES: readonly string[] = [STAGE.candidate, STAGE.live, STAGE.previous];

async function loadForTrial({ certificates, clock }: BrokerParts, versionId: string, call: Call): Promise<Identity> {
  const value = await certificates.source.fetch({ VersionId: versionId }, attemptTimeoutMs(call, clock));
  if (value.VersionStages?.some((stage) => TRIED_STAGES.includes(stage))) return certificates.source.parse(value);
  throw invalidRequest(
    `That version of the secret has none of the stages ${TRIED_STAGES.join(", ")}.`,
    "Another import may be running. Run the command again.",
  );
}

/**
 * Tests whether D1 issues a token to a version of the secret. The token is discarded, so that callers never switch to a
 * candidate.
 */
export async function runTrial(parts: BrokerParts, versionId: string, call: Call): Promise<TrialReply> {
  try {
    const identity = await loadForTrial(parts, versionId, call);
    await exchangeWithAnyKey(parts, call, Promise.resolve(identity), "trial passed");
    return { accepted: true };
  } catch (thrown) {
    return { accepted: false, error: asBrokerError(thrown, "exchange", call.correlationId).toJSON() };
  }
}
