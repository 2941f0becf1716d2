// A version with no stage may be deleted, and the standard stages move. So each key gets a stage of its own, named
// after its public half: no other command takes it away, and a certificate leads straight to it.
import { createHash, createPublicKey, type KeyObject } from "node:crypto";
import { leafOf, type SecretStore, type StoredVersion } from "./secret-store.js";

const PREFIX = "D1KEY-";

/** Keys kept beside those in the standard stages. A secret has room for 20 stages. */
const MAX_SPARE_KEYS = 8;

/** How many hex digits of a SHA-256 digest name a stage. */
const STAGE_DIGITS = 16;

function stageFor(bytes: string | Uint8Array): string {
  return PREFIX + createHash("sha256").update(bytes).digest("hex").slice(0, STAGE_DIGITS);
}

/** The stage of a private key, from either half. */
export function keyStage(key: KeyObject): string {
  const publicKey = key.type === "private" ? createPublicKey(key) : key;
  const { x = "", y = "", n = "" } = publicKey.export({ format: "jwk" });
  return stageFor(`${x}.${y}.${n}`);
}

/** A value that cannot be read, say for a wrong passphrase, may still hold a key. */
function keyStagesOf(version: StoredVersion | undefined): string[] {
  if (!version) return [];
  if (version.isUndecryptable) return version.stages.filter((stage) => stage.startsWith(PREFIX));
  try {
    return version.contents?.keys.map(keyStage) ?? [stageFor(version.versionId)];
  } catch {
    return [stageFor(version.versionId)];
  }
}

/** Gives each key in a version its own stage, so that it is not deleted when a standard stage moves away. */
export async function retainKeys(store: SecretStore, version: StoredVersion | undefined): Promise<void> {
  for (const stage of keyStagesOf(version)) {
    if (version?.stages.includes(stage)) continue;
    const holder = await store.get(stage);
    // Move the stage from the key-only version to the one that also has the certificate.
    const mayMove = !holder || (leafOf(version) && holder.versionId);
    if (!mayMove) continue;
    await store.move(stage, holder?.versionId, version?.versionId).catch(async (error: unknown) => {
      const isRetainedAnyway = (await store.get(stage)) !== undefined;
      if (!isRetainedAnyway) throw error;
    });
  }
}

/** The kept keys that none of some versions holds, the newest first. */
export async function spareKeys(store: SecretStore, inUse: readonly (StoredVersion | undefined)[]) {
  const used = inUse.flatMap(keyStagesOf);
  const stages = (await store.stages()).filter((stage) => stage.startsWith(PREFIX) && !used.includes(stage));
  const found = await Promise.all(stages.map(async (stage) => ({ stage, version: await store.get(stage) })));
  return found
    .flatMap(({ stage, version }) => (version ? [{ stage, version }] : []))
    .sort((a, b) => b.version.createdAtMs - a.version.createdAtMs);
}

/**
 * Removes the oldest spare keys, those of retired certificates first, and returns a note for each. A failure is
 * ignored.
 */
export async function pruneSpareKeys(
  store: SecretStore,
  inUse: readonly (StoredVersion | undefined)[],
): Promise<string[]> {
  const notes: string[] = [];
  try {
    const spares = await spareKeys(store, inUse);
    const retired = spares.filter(({ version }) => leafOf(version)).slice(1);
    const inOrder = [...spares.filter((spare) => !retired.includes(spare)), ...retired];
    for (const { stage, version } of inOrder.slice(MAX_SPARE_KEYS)) {
      await store.move(stage, version.versionId);
      notes.push(`The old key ${stage} is no longer kept: there is room for ${MAX_SPARE_KEYS} beside those in use.`);
    }
  } catch {
    // Without DescribeSecret no key is removed. Reaching the limit on stages has its own error.
  }
  return notes;
}
