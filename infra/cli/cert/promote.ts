import { amend, asBrokerError } from "../../../lambda/core/errors.js";
import { STAGE } from "../../../lambda/core/identity/stages.js";
import type { SecretStore, StoredVersion } from "./secret-store.js";

const CHECK_STATUS_FIX = "Run `d1-token-broker cert status`, then this command again if it is still needed.";

/** Makes a version live, if the live one is still the one that was read. */
export async function promote(store: SecretStore, live: StoredVersion | undefined, versionId: string): Promise<void> {
  try {
    await store.move(STAGE.live, live?.versionId, versionId);
  } catch (thrown) {
    const error = asBrokerError(thrown, "secret");
    // The move may have been made, and only its answer lost.
    const current = await store.get(STAGE.live).catch(() => {
      throw amend(error, {
        reason: `${error.reason} It is not known whether the certificate went live.`,
        fix: CHECK_STATUS_FIX,
      });
    });
    if (current?.versionId === versionId) return;
    if (current?.versionId === live?.versionId) throw amend(error, { reason: `${error.reason} Nothing was changed.` });
    throw amend(error, {
      reason: "Someone else changed the live certificate meanwhile, and theirs stands.",
      fix: CHECK_STATUS_FIX,
    });
  }
}

/** Runs steps that the result does not depend on. One that fails gives a warning, and the others still run. */
export async function cleanUp(steps: readonly (() => Promise<unknown>)[]): Promise<string[]> {
  const warnings: string[] = [];
  for (const step of steps) {
    await step().catch((error: unknown) => {
      warnings.push(`The stages could not all be cleaned up; no key is lost. ${asBrokerError(error, "secret").reason}`);
    });
  }
  return [...new Set(warnings)];
}
