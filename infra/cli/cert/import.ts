import type { X509Certificate } from "node:crypto";
import { assembleIdentity, type Identity, summarise, toPem } from "../../../lambda/core/identity/identity.js";
import { type Contents, invalidIdentity } from "../../../lambda/core/identity/material.js";
import { STAGE } from "../../../lambda/core/identity/stages.js";
import type { Deployment } from "../deployment.js";
import type { Report } from "../report.js";
import { checkChain } from "./check-chain.js";
import { type FileOptions, readFiles } from "./input-files.js";
import { keepKeys, keyStage, makeRoom } from "./kept-keys.js";
import { promote, tidy } from "./promote.js";
import { holdsKeyOf, leafOf, SEALED_FIX, SecretStore, type Snapshot, type StoredVersion } from "./secret-store.js";
import { assertMayGoLive, describeVerdict, judge, type Verdict } from "./verdict.js";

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

type Source = readonly [name: string, version: StoredVersion | undefined];

/** Where the key of one of the given certificates is stored. */
async function findKey(
  store: SecretStore,
  snapshot: Snapshot,
  { certificates }: Contents,
): Promise<Source | undefined> {
  const leaves = certificates.toSorted((a, b) => Number(a.ca) - Number(b.ca));
  for (const leaf of leaves) {
    const source = Object.entries(snapshot).find(([, version]) => holdsKeyOf(version, leaf));
    if (source) return source;
    const isSupported = ["ec", "rsa"].includes(leaf.publicKey.asymmetricKeyType ?? "");
    const kept = isSupported && !leaf.ca ? await store.get(keyStage(leaf.publicKey)) : undefined;
    if (kept?.isSealed)
      throw invalidIdentity("The key of this certificate is in a version that cannot be decrypted.", SEALED_FIX);
    if (kept) return ["kept", kept];
  }
  return undefined;
}

/** A renewal often comes as the leaf alone. A stored chain serves it if its CA is the same. */
function knownIssuers(version: StoredVersion | undefined): X509Certificate[] {
  return version?.contents?.certificates.filter((one) => one.ca && !holdsKeyOf(version, one)) ?? [];
}

/** Whether the live version is no place to roll back to, so that the previous one should keep its stage. */
function previousStays({ live, previous }: Snapshot, identity: Identity, { working }: Verdict): boolean {
  if (!live || !leafOf(previous)) return false;
  if (working) return working === previous;
  const liveLeaf = leafOf(live);
  const lackedIssuers = (live.contents?.certificates.length ?? 0) <= identity.issuers.length;
  return !liveLeaf || (liveLeaf.raw.equals(identity.leaf.raw) && lackedIssuers);
}

/** Stages an identity, has the broker try it, and makes it live. It gives the verdict, and warnings from tidying up. */
async function goLive(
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
    const verdict = await judge(deployment, versionId, [live, previous], force);
    assertMayGoLive(verdict, "this one", force);
    await keepKeys(store, live);
    await keepKeys(store, previous);
    // A secret's first version is live from the start.
    if (!isLive) await promote(store, live, versionId);
    const restore = () => store.move(STAGE.previous, live?.versionId, previous?.versionId);
    return { verdict, untidy: await tidy(previousStays(snapshot, identity, verdict) ? [restore, unstage] : [unstage]) };
  } catch (error) {
    await tidy([unstage]);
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
  const [keySource, holder] = given.keys.length ? ["file"] : ((await findKey(store, snapshot, given)) ?? []);
  // With no match, any stored key makes the error say that the certificate is for another one.
  const storedKeys =
    (holder ?? Object.values(snapshot).find((one) => one?.contents?.keys.length))?.contents?.keys ?? [];

  const nowMs = Date.now();
  const contents = {
    ...given,
    certificates: given.certificates.length ? [...given.certificates, ...[live, holder].flatMap(knownIssuers)] : [],
    keys: given.keys.length ? given.keys : storedKeys,
    serverCas: given.serverCas.length ? given.serverCas : (live?.contents?.serverCas ?? []),
  };
  const identity = assembleIdentity(contents, nowMs);
  const warnings = checkChain(identity, given.certificates, nowMs);
  if (live && !live.contents)
    warnings.push("The version that was live could not be read, so no serverCa was kept from it.");

  // Writing the same again would push the version that a rollback needs out of its stage.
  const changed = JSON.stringify(toPem(identity)) !== live?.value;
  if (changed) warnings.push(...(await makeRoom(store, [...Object.values(snapshot), holder])));
  const { verdict, untidy } = changed
    ? await goLive(deployment, store, snapshot, identity, options.force)
    : { verdict: await judge(deployment, live.versionId, []), untidy: [] };

  const answered = (["pending", "replaced"] as const).flatMap((name) => {
    const version = snapshot[name];
    return version && holdsKeyOf(version, identity.leaf) ? [() => store.release(STAGE[name], version.versionId)] : [];
  });
  warnings.push(...untidy, ...(await tidy(answered)), ...store.warnings);

  const summary = summarise(identity.leaf, nowMs);
  const said = describeVerdict(verdict);
  return {
    json: { changed, ...summary, keySource, issuers: identity.issuers.length, ...said.json, warnings },
    lines: [
      `${changed ? "Imported" : "Already live"}: ${summary.subject}`,
      `Expires ${summary.expiresAt} (${summary.daysLeft} days). CA certificates sent with it: ${identity.issuers.length}.`,
      `Its private key is ${KEY_SOURCES[keySource ?? ""] ?? "an earlier one that the secret had kept"}.`,
      said.line,
    ],
    notes: [...warnings.map((warning) => `Warning: ${warning}`), ...said.notes],
  };
}
