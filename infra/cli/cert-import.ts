import type { X509Certificate } from "node:crypto";
import { assembleIdentity, summarise, toPem } from "../../lambda/core/identity/identity.js";
import type { Contents } from "../../lambda/core/identity/read-material.js";
import { checkChain } from "./check-chain.js";
import type { Deployment } from "./deployment.js";
import { givenPassphrase, readFileContents } from "./input-files.js";
import type { Report } from "./report.js";
import { SecretStore, STAGE } from "./secret-store.js";

export interface CertImportOptions {
  readonly passphraseFile?: string;
  readonly serverCa?: string;
}

async function readFiles(paths: readonly string[], options: CertImportOptions): Promise<Contents> {
  const passphrase = await givenPassphrase(options.passphraseFile);
  const files: Contents[] = [];
  for (const path of paths) files.push(await readFileContents(path, passphrase));
  const serverCaFile =
    options.serverCa === undefined ? undefined : await readFileContents(options.serverCa, passphrase);
  return {
    certificates: files.flatMap((file) => file.certificates),
    keys: files.flatMap((file) => file.keys),
    others: files.flatMap((file) => file.others),
    serverCas: serverCaFile?.certificates ?? files.flatMap((file) => file.serverCas),
  };
}

/** A renewal often comes as the leaf alone. The live chain serves it if its CA is the same. */
function knownIssuers(live: Contents | undefined): X509Certificate[] {
  const { certificates = [], keys = [] } = live ?? {};
  return certificates.filter((certificate) => certificate.ca && !keys.some((key) => certificate.checkPrivateKey(key)));
}

/** The `cert import` command. Nothing is written until every check has passed. */
export async function certImport(
  deployment: Deployment,
  paths: readonly string[],
  options: CertImportOptions,
): Promise<Report> {
  const given = await readFiles(paths, options);
  const store = await SecretStore.of(deployment);
  const sources = await Promise.all(
    (["pending", "replaced", "live"] as const).map(async (name) => ({ name, version: await store.get(STAGE[name]) })),
  );
  const live = sources.at(-1)?.version;

  const nowMs = Date.now();
  const identity = assembleIdentity(
    {
      ...given,
      certificates: given.certificates.length ? [...given.certificates, ...knownIssuers(live?.contents)] : [],
      keys: given.keys.length ? given.keys : sources.flatMap(({ version }) => version?.contents?.keys ?? []),
      serverCas: given.serverCas.length ? given.serverCas : (live?.contents?.serverCas ?? []),
    },
    nowMs,
  );
  const warnings = checkChain(identity, given.certificates, nowMs);
  if (live && !live.contents)
    warnings.push("The version that was live could not be read, so no serverCa was kept from it.");

  // Writing the same again would push the version that a rollback needs out of its stage.
  const fields = toPem(identity);
  const changed = JSON.stringify(fields) !== live?.value;
  if (changed) await store.put(STAGE.live, fields);

  const holders = sources.filter(({ version }) =>
    version?.contents?.keys.some((key) => identity.leaf.checkPrivateKey(key)),
  );
  for (const { name, version } of holders) if (name !== "live") await store.move(STAGE[name], version);

  const keySource = given.keys.length ? "file" : holders[0]?.name;
  const summary = summarise(identity.leaf, nowMs);
  return {
    json: { changed, ...summary, keySource, issuers: identity.issuers.length, warnings },
    lines: [
      `${changed ? "Imported" : "Already live"}: ${summary.subject}`,
      `Expires ${summary.expiresAt} (${summary.daysLeft} days). Key: ${keySource}. Issuers sent: ${identity.issuers.length}.`,
    ],
    notes: [...warnings.map((warning) => `Warning: ${warning}`), "Next, run `d1-token-broker doctor`."],
  };
}
