import { amend, asBrokerError } from "../../../lambda/core/errors.js";
import { type Identity, readIdentity, summarise } from "../../../lambda/core/identity/identity.js";
import { STAGE } from "../../../lambda/core/identity/stages.js";
import { invalidRequest } from "../../../lambda/core/protocol.js";
import type { Deployment } from "../deployment.js";
import type { Report } from "../report.js";
import { checkChain } from "./check-chain.js";
import { promote } from "./promote.js";
import { SEALED_FIX, SecretStore, type StoredVersion } from "./secret-store.js";
import { assertMayGoLive, describeVerdict, judge } from "./verdict.js";

const FIX = "Nothing was changed. Store a working certificate with `d1-token-broker cert import`.";

async function readUsable({ value }: StoredVersion): Promise<Identity> {
  try {
    const identity = await readIdentity(value, Date.now());
    checkChain(identity, [], Date.now());
    return identity;
  } catch (thrown) {
    const error = asBrokerError(thrown, "secret");
    throw amend(error, { reason: `The previous version would not work. ${error.reason}`, fix: FIX });
  }
}

/** The `cert rollback` command. It swaps the live and previous versions, so running it twice undoes it. */
export async function certRollback(deployment: Deployment, options: { readonly force?: boolean }): Promise<Report> {
  const store = await SecretStore.of(deployment);
  const [live, previous] = await Promise.all([store.get(STAGE.live), store.get(STAGE.previous)]);
  if (!previous) throw invalidRequest("The secret has no previous version.", FIX);
  if (previous.isSealed)
    throw invalidRequest("The previous version cannot be decrypted. Nothing was changed.", SEALED_FIX);

  const { leaf } = await readUsable(previous);
  const verdict = await judge(deployment, previous.versionId, [live], options.force);
  assertMayGoLive(verdict, "the previous one", options.force);
  await promote(store, live, previous.versionId);

  const summary = summarise(leaf, Date.now());
  const said = describeVerdict(verdict);
  return {
    json: { ...summary, ...said.json },
    lines: [`Live again: ${summary.subject}`, `Expires ${summary.expiresAt} (${summary.daysLeft} days).`, said.line],
    notes: said.notes,
  };
}
