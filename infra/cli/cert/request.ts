import type { KeyObject } from "node:crypto";
import { STAGE } from "../../../lambda/core/identity/stages.js";
import { invalidRequest } from "../../../lambda/core/protocol.js";
import { checkLabel } from "../../../lambda/core/settings/checks.js";
import { isRecord, parseJson } from "../../../lambda/core/untrusted-input.js";
import type { Deployment } from "../deployment.js";
import { isInQuotes, refuseWindowsPath } from "../pasted-input.js";
import { pemLines, type Report } from "../report.js";
import { createCsr, generateKey, type KeyType, keyTypeOf, SUBJECT_FIELDS, type Subject, subjectFields } from "./csr.js";
import { keyStage, pruneSpareKeys, retainKeys } from "./retained-keys.js";
import { holdsKeyOf, leafOf, SecretStore, type StoredVersion, UNDECRYPTABLE_FIX } from "./secret-store.js";

export interface CertRequestOptions {
  readonly country?: string;
  readonly state?: string;
  readonly locality?: string;
  readonly organization?: string;
  readonly unit?: string;
  readonly commonName?: string;
  readonly keyType?: KeyType;
  readonly replacePending?: boolean;
}

const FLAGS = {
  C: "--country",
  ST: "--state",
  L: "--locality",
  O: "--organization",
  OU: "--unit",
  CN: "--common-name",
};

/** RFC 5280 appendix A bounds these three at 64 characters, and many CAs hold to it. */
const SHORT_FIELDS = ["O", "OU", "CN"] as const;
const MAX_NAME_LENGTH = 64;

/** The subject that a version's key was requested for. */
export function requestedSubject(version: StoredVersion | undefined): Record<string, unknown> | undefined {
  const stored = typeof version?.value === "string" ? parseJson(version.value) : undefined;
  return isRecord(stored) && isRecord(stored.subject) ? stored.subject : undefined;
}

/** The subject that a field left out is taken from: the pending request's, or else the live certificate's. */
function earlierSubject(pending: StoredVersion | undefined, live: StoredVersion | undefined): Record<string, unknown> {
  const leaf = leafOf(live);
  return requestedSubject(pending) ?? (leaf ? subjectFields(leaf) : {});
}

/** Persian, Sinhala and other scripts are spelt with a zero-width joiner or non-joiner between letters. */
const JOINER_IN_WORD = /(?<=[\p{L}\p{M}])[\u200c\u200d](?=[\p{L}\p{M}])/gu;

function checkName(flag: string, value: unknown): string {
  if (typeof value !== "string") return checkLabel(flag, value);
  checkLabel(flag, value.replace(JOINER_IN_WORD, ""));
  return value;
}

function chooseSubject(options: CertRequestOptions, earlier: Record<string, unknown>): Subject {
  const { country, state, locality, organization, unit, commonName } = options;
  const given = { C: country?.toUpperCase(), ST: state, L: locality, O: organization, OU: unit, CN: commonName };
  for (const field of SUBJECT_FIELDS) refuseWindowsPath(FLAGS[field], given[field] ?? "");
  const missing = SUBJECT_FIELDS.filter((field) => (given[field] ?? earlier[field]) === undefined);
  if (missing.length) {
    const fix = `Add ${missing.map((field) => FLAGS[field]).join(", ")}. Thales dictates the common name.`;
    throw invalidRequest(`The subject lacks ${missing.join(", ")}.`, fix);
  }
  const read = (field: keyof Subject) => checkName(FLAGS[field], given[field]?.trim() ?? earlier[field]);
  const subject = { C: read("C"), ST: read("ST"), L: read("L"), O: read("O"), OU: read("OU"), CN: read("CN") };
  if (!/^[A-Z]{2}$/.test(subject.C)) {
    throw invalidRequest(`--country cannot be "${subject.C}".`, "Use two letters, such as FR.");
  }
  return subject;
}

function pendingKey(pending: StoredVersion, wanted: KeyType | undefined): { key: KeyObject; type: KeyType } {
  const key = pending.contents?.keys[0];
  const type = key && keyTypeOf(key);
  const isWantedType = wanted === undefined || wanted === type;
  if (key && type && isWantedType) return { key, type };
  throw invalidRequest(
    type
      ? `A ${type} key is pending, and Thales may be signing its CSR.`
      : "A pending version exists, but holds no usable key.",
    "To start again with a new key, add --replace-pending.",
  );
}

/** The `cert request` command. The key goes from memory to Secrets Manager before its CSR is shown. */
export async function certRequest(deployment: Deployment, options: CertRequestOptions): Promise<Report> {
  const store = await SecretStore.of(deployment);
  const snapshot = await store.snapshot();
  const { live, previous, replaced } = snapshot;
  // An interrupted import can leave AWSPENDING on a key that already has its certificate.
  const hasCertificate = [live, previous].some((version) => holdsKeyOf(snapshot.pending, leafOf(version)));
  const pending = hasCertificate ? undefined : snapshot.pending;
  if (pending?.isUndecryptable && !options.replacePending) {
    throw invalidRequest(
      "A key is pending, but Secrets Manager cannot decrypt it.",
      `${UNDECRYPTABLE_FIX} To give that request up, add --replace-pending.`,
    );
  }
  const subject = chooseSubject(options, earlierSubject(pending, live));

  const reused = pending && !options.replacePending ? pendingKey(pending, options.keyType) : undefined;
  const type = reused?.type ?? options.keyType ?? "p256";
  const key = reused?.key ?? generateKey(type);
  const csr = await createCsr(key, type, subject);

  const pruneWarnings = reused ? [] : await pruneSpareKeys(store, Object.values(snapshot));
  if (pending && !reused) {
    await retainKeys(store, pending);
    await retainKeys(store, replaced);
    await store.move(STAGE.replaced, replaced?.versionId, pending.versionId);
  }
  const fields = { key: key.export({ format: "pem", type: "pkcs8" }).toString(), subject };
  if (JSON.stringify(fields) !== pending?.value) await store.put([STAGE.pending, keyStage(key)], fields);

  const long = SHORT_FIELDS.filter((field) => [...subject[field]].length > MAX_NAME_LENGTH);
  const quoted = SUBJECT_FIELDS.filter((field) => isInQuotes(subject[field]));
  const warnings = [
    ...quoted.map(
      (field) => `${FLAGS[field]} is in quotes. If they are not part of the name, run the command again without them.`,
    ),
    ...long.map(
      (field) => `${FLAGS[field]} is over ${MAX_NAME_LENGTH} characters, which X.509 forbids and Thales may refuse.`,
    ),
    ...pruneWarnings,
    ...store.warnings,
  ];
  const notes = [
    ...warnings.map((warning) => `Warning: ${warning}`),
    reused
      ? "A key was already pending. This CSR is for that same key."
      : `A new ${type} key is pending in Secrets Manager.`,
    "Send the CSR to Thales, then run `d1-token-broker cert import` with the certificate.",
  ];
  return { lines: pemLines(csr), json: { csr, subject, keyType: type, newKey: !reused, warnings }, notes };
}
