import { amend, asBrokerError } from "../../lambda/core/errors.js";
import { readIdentity, summarise } from "../../lambda/core/identity/identity.js";
import { invalidRequest } from "../../lambda/core/protocol.js";
import type { Deployment } from "./deployment.js";
import type { Report } from "./report.js";
import { SecretStore, STAGE } from "./secret-store.js";

/** The `cert rollback` command. It swaps the live and previous versions, so running it twice undoes it. */
export async function certRollback(deployment: Deployment): Promise<Report> {
  const store = await SecretStore.of(deployment);
  const [live, previous] = await Promise.all([store.get(STAGE.live), store.get(STAGE.previous)]);
  const fix = "Nothing was changed. Store a working certificate with `d1-token-broker cert import`.";
  if (!previous) throw invalidRequest("The secret has no previous version.", fix);

  const { leaf } = await readIdentity(previous.value, Date.now()).catch((thrown: unknown) => {
    const error = asBrokerError(thrown, "secret");
    throw amend(error, { reason: `The previous version would not work. ${error.reason}`, fix });
  });
  await store.move(STAGE.live, live, previous);

  const summary = summarise(leaf, Date.now());
  return {
    json: summary,
    lines: [`Live again: ${summary.subject}`, `Expires ${summary.expiresAt} (${summary.daysLeft} days).`],
  };
}
