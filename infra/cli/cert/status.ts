import { asBrokerError } from "../../../lambda/core/errors.js";
import { readIdentity, summarise } from "../../../lambda/core/identity/identity.js";
import { secureContextOf } from "../../../lambda/core/identity/secure-context.js";
import type { Deployment } from "../deployment.js";
import type { Report } from "../report.js";
import { spareKeys } from "./kept-keys.js";
import { requestedSubject } from "./request.js";
import { leafOf, SecretStore, type StoredVersion } from "./secret-store.js";

async function describe(role: string, version: StoredVersion) {
  const common = { role, versionId: version.versionId, storedAt: new Date(version.createdAtMs).toISOString() };
  const requested = requestedSubject(version);
  if (requested) {
    const subject = Object.entries(requested)
      .map(([field, value]) => `${field}=${value}`)
      .join(", ");
    return { json: { ...common, subject }, text: `A key with no certificate, requested for ${subject}` };
  }
  try {
    const identity = await readIdentity(version.value, Date.now());
    secureContextOf(identity);
    const summary = summarise(identity.leaf, Date.now());
    const text = `${summary.subject}; ${summary.daysLeft} days left (until ${summary.expiresAt})`;
    return { json: { ...common, ...summary, issuers: identity.issuers.length }, text };
  } catch (error) {
    const [leaf, { reason }] = [leafOf(version), asBrokerError(error, "secret")];
    return {
      json: { ...common, ...(leaf && summarise(leaf, Date.now())), problem: reason },
      text: `Unusable: ${reason}`,
    };
  }
}

/** The `cert status` command. It only reads, and asks neither the broker nor D1. */
export async function certStatus(deployment: Deployment): Promise<Report> {
  const store = await SecretStore.of(deployment);
  const { live, previous, pending, replaced } = await store.snapshot();
  const notes = ["This is what is stored. `d1-token-broker doctor` says whether D1 accepts it."];
  const spares = await spareKeys(store, [live, previous, pending, replaced]).catch((error: unknown) => {
    notes.push(`Older keys are not listed: ${asBrokerError(error, "secret").reason}`);
    return [];
  });
  const roles = [
    ...Object.entries({ live, previous, pending, replaced }),
    ...spares.map(({ version }) => ["kept", version] as const),
  ];
  const rows = await Promise.all(roles.flatMap(([role, version]) => (version ? [describe(role, version)] : [])));
  const lines = rows.flatMap(({ json, text }) => [
    `${json.role.padEnd(10)}${text}`,
    `${" ".repeat(10)}Version ${json.versionId}, stored ${json.storedAt}`,
  ]);
  const empty = ["The secret is empty. Start with `d1-token-broker cert request`."];
  return { json: { versions: rows.map(({ json }) => json) }, lines: rows.length ? lines : empty, notes };
}
