import type { X509Certificate } from "node:crypto";
import { assembleIdentity, type Identity, summarise, toPem } from "../../../lambda/core/identity/identity.js";
import { type Contents, invalidIdentity } from "../../../lambda/core/identity/material.js";
import { STAGE } from "../../../lambda/core/identity/stages.js";
import type { Deployment } from "../deployment.js";
import type { Report } from "../report.js";
import { checkChain } from "./check-chain.js";
import { type FileOptions, readFiles } from "./input-files.js";
import { cleanUp, promote } from "./promote.js";
import { keyStage, pruneSpareKeys, retainKeys } from "./retained-keys.js";
import {
  holdsKeyOf,
  leafOf,
  SecretStore,
  type Snapshot,
  type StoredVersion,
  UNDECRYPTABLE_FIX,
} from "./secret-store.js";
import { assertMayPromote, describeTrial, runTrial, type TrialResult } from "./trial.js";

export interface CertImportOptions extends FileOptions {
  readonly force?: boolean;
}

const KEY_SOURCES: Readonly<Record<string, string>> = {
  file: "the one from your file",
  pending: "the one that `cert request` made",
  replaced: "the one from the request that --replace-pending replaced",
  live: "the same as that of the certificate that was live",
  previous: "the same as that of the previous certificate",
};

/** Where a private key comes from. `version` is the version of the secret that holds it. */
interface KeySource {
  readonly name: string;
  readonly version?: StoredVersion | undefined;
}

/** Where the key of one of the given certificates is stored. */
async function findKey(
  store: SecretStore,
  snapshot: Snapshot,
  { certificates }: Contents,
): Promise<KeySource | undefined> {
  const leaves = certificates.toSorted((a, b) => Number(a.ca) - Number(b.ca));
  for (const leaf of leaves) {
    for (const [name, version] of Object.entries(snapshot)) {
      if (holdsKeyOf(version, leaf)) return { name, version };
    }
    const isSupported = ["ec", "rsa"].includes(leaf.publicKey.asymmetricKeyType ?? "");
    if (!isSupported || leaf.ca) continue;
    const kept = await store.get(keyStage(leaf.publicKey));
    if (kept?.isUndecryptable) {
      throw invalidIdentity("The key of this certificate is in a version that cannot be decrypted.", UNDECRYPTABLE_FIX);
    }
    if (kept) return { name: "kept", version: kept };
  }
  return undefined;
}

/** A renewal often comes as the leaf alone. A stored chain serves it if its CA is the same. */
function knownIssuers(version: StoredVersion | undefined): X509Certificate[] {
  return version?.contents?.certificates.filter((one) => one.ca && !holdsKeyOf(version, one)) ?? [];
}

/** Whether AWSPREVIOUS should stay where it is, because the live version would be useless for a rollback. */
function keepsPreviousStage({ live, previous }: Snapshot, identity: Identity, { working }: TrialResult): boolean {
  if (!live || !leafOf(previous)) return false;
  if (working) return working === previous;
  const liveLeaf = leafOf(live);
  if (!liveLeaf) return true;
  const lackedIssuers = (live.contents?.certificates.length ?? 0) <= identity.issuers.length;
  return liveLeaf.raw.equals(identity.leaf.raw) && lackedIssuers;
}

/**
 * Stages an identity, has the broker try it, and makes it live. Returns the trial's result, and warnings from the
 * clean-up.
 */
async function stageAndPromote(
  deployment: Deployment,
  store: SecretStore,
  snapshot: Snapshot,
  identity: Identity,
  force?: boolean,
) {
  const { live, previous } = snapshot;
  const { versionId, isLive } = await store.put([STAGE.candidate], toPem(identity));
  const unstage = () => store.release(STAGE.candidate, versionId);
  try {
    const trial = await runTrial(deployment, versionId, [live, previous], force);
    assertMayPromote(trial, "this one", force);
    await retainKeys(store, live);
    await retainKeys(store, previous);
    // A secret's first version is live from the start.
    if (!isLive) await promote(store, live, versionId);
    const restore = () => store.move(STAGE.previous, live?.versionId, previous?.versionId);
    const steps = keepsPreviousStage(snapshot, identity, trial) ? [restore, unstage] : [unstage];
    return { trial, cleanUpWarnings: await cleanUp(steps) };
  } catch (error) {
    await cleanUp([unstage]);
    throw error;
  }
}

/** The `cert import` command. The live version changes in one step, after every check has passed. */
export async function certImport(
  deployment: Deployment,
  paths: readonly string[],
  options: CertImportOptions,
): Promise<Report> {
  const given = await readFiles(paths, options);
  const store = await SecretStore.of(deployment);
  const snapshot = await store.snapshot();
  const { live } = snapshot;
  const source: KeySource | undefined = given.keys.length ? { name: "file" } : await findKey(store, snapshot, given);
  const keySource = source?.name;
  const holder = source?.version;
  // With no match, any stored key makes the error say that the certificate is for another one.
  const versionWithKey = holder ?? Object.values(snapshot).find((version) => version?.contents?.keys.length);
  const storedKeys = versionWithKey?.contents?.keys ?? [];

  const nowMs = Date.now();
  const contents = {
    ...given,
    certificates: given.certificates.length ? [...given.certificates, ...[live, holder].flatMap(knownIssuers)] : [],
    keys: given.keys.length ? given.keys : storedKeys,
    serverCas: given.serverCas.length ? given.serverCas : (live?.contents?.serverCas ?? []),
  };
  const identity = assembleIdentity(contents, nowMs);
  const warnings = checkChain(identity, given.certificates, nowMs);
  if (live && !live.contents) {
    warnings.push("The version that was live could not be read, so no serverCa was kept from it.");
  }

  // Storing the same value again would move AWSPREVIOUS off the version that a rollback needs.
  const changed = JSON.stringify(toPem(identity)) !== live?.value;
  if (changed) {
    const pruneWarnings = await pruneSpareKeys(store, [...Object.values(snapshot), holder]);
    warnings.push(...pruneWarnings);
  }
  const { trial, cleanUpWarnings } = changed
    ? await stageAndPromote(deployment, store, snapshot, identity, options.force)
    : { trial: await runTrial(deployment, live.versionId, []), cleanUpWarnings: [] };

  const releaseSteps = (["pending", "replaced"] as const).flatMap((name) => {
    const version = snapshot[name];
    if (!version || !holdsKeyOf(version, identity.leaf)) return [];
    return [() => store.release(STAGE[name], version.versionId)];
  });
  const releaseWarnings = await cleanUp(releaseSteps);
  warnings.push(...cleanUpWarnings, ...releaseWarnings, ...store.warnings);

  const summary = summarise(identity.leaf, nowMs);
  const trialReport = describeTrial(trial);
  return {
    json: { changed, ...summary, keySource, issuers: identity.issuers.length, ...trialReport.json, warnings },
    lines: [
      `${changed ? "Imported" : "Already live"}: ${summary.subject}`,
      `Expires ${summary.expiresAt} (${summary.daysLeft} days). CA certificates sent with it: ${identity.issuers.length}.`,
      `Its private key is ${KEY_SOURCES[keySource ?? ""] ?? "an earlier one that the secret had kept"}.`,
      trialReport.line,
    ],
    notes: [...warnings.map((warning) => `Warning: ${warning}`), ...trialReport.notes],
  };
}
