import type { KeyObject, X509Certificate } from "node:crypto";
import { DAY_MS } from "../async/clock.js";
import { D1BrokerError } from "../errors.js";
import { printable } from "../untrusted-input.js";
import { type Contents, invalidIdentity } from "./material.js";
import { readMaterial } from "./read-material.js";

/** A client certificate with its key, ready for TLS. */
export interface Identity {
  readonly key: KeyObject;
  readonly leaf: X509Certificate;
  /** The leaf's issuers, nearest first. They are sent to the server and never trusted. */
  readonly issuers: readonly X509Certificate[];
  /** Roots to trust for the server, beside the default ones. */
  readonly serverCas: readonly X509Certificate[];
  /** The version of the secret that it was read from. */
  readonly versionId?: string;
}

/** What may be shown of a certificate. */
export interface CertificateSummary {
  readonly subject: string;
  readonly expiresAt: string;
  readonly daysLeft: number;
}

const MAX_KEYS = 8;
const MAX_ISSUERS = 8;

/** A placeholder such as "{}", with some white space. */
const MAX_EMPTY_LENGTH = 7;

export function subjectOf(certificate: X509Certificate): string {
  return printable((certificate.subject ?? "").replaceAll("\n", ", "), 300);
}

export function summarise(certificate: X509Certificate, nowMs: number): CertificateSummary {
  const expiresAtMs = Date.parse(certificate.validTo);
  return {
    subject: subjectOf(certificate),
    expiresAt: new Date(expiresAtMs).toISOString(),
    daysLeft: Math.floor((expiresAtMs - nowMs) / DAY_MS),
  };
}

/** How errors name the certificate that was presented. */
export function describeCertificate({ leaf }: Identity): string {
  const { subject, expiresAt } = summarise(leaf, 0);
  return `the client certificate "${subject}" (expires ${expiresAt})`;
}

export function isCurrent(certificate: X509Certificate, nowMs: number): boolean {
  return Date.parse(certificate.validFrom) <= nowMs && nowMs <= Date.parse(certificate.validTo);
}

/** Throws unless a certificate is within its dates. */
export function assertCurrent(certificate: X509Certificate, nowMs: number): void {
  if (isCurrent(certificate, nowMs)) return;
  const { subject, expiresAt } = summarise(certificate, nowMs);
  const startsAt = new Date(certificate.validFrom);
  const early = nowMs < startsAt.getTime();
  throw new D1BrokerError({
    code: "CERTIFICATE_NOT_CURRENT",
    stage: "secret",
    reason: `The certificate "${subject}" ${early ? `is not valid until ${startsAt.toISOString()}` : `expired on ${expiresAt}`}.`,
    fix: early ? "Keep the previous certificate until then, and import this one afterwards." : undefined,
  });
}

/** An old and a renewed certificate may stand side by side: the current one that lasts longest comes first. */
function bestFirst(certificates: readonly X509Certificate[], nowMs: number): X509Certificate[] {
  const rank = (certificate: X509Certificate) => Number(isCurrent(certificate, nowMs));
  return certificates.toSorted((a, b) => rank(b) - rank(a) || Date.parse(b.validTo) - Date.parse(a.validTo));
}

export function isIssuedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  return certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey);
}

function findIssuers(leaf: X509Certificate, candidates: readonly X509Certificate[], nowMs: number): X509Certificate[] {
  const chain = [leaf];
  let subject = leaf;
  while (chain.length <= MAX_ISSUERS) {
    const isRoot = subject.checkIssued(subject);
    if (isRoot) break;
    const issuer = candidates.find((candidate) => !chain.includes(candidate) && isIssuedBy(subject, candidate));
    if (!issuer) break;
    // A chain often ends in an expired cross-certificate. The server has its own copy of the root, so it is left out.
    const isExpiredAncestor = subject !== leaf && !isCurrent(issuer, nowMs);
    if (isExpiredAncestor) break;
    chain.push(issuer);
    subject = issuer;
  }
  return chain.slice(1);
}

function explainMissingPart({ keys, certificates, others }: Contents): D1BrokerError {
  const found = others.length ? ` Found instead: ${[...new Set(others)].join(", ")}.` : "";
  const [certificate] = certificates.toSorted((a, b) => Number(a.ca) - Number(b.ca));
  if (!certificate && keys.length) {
    const reason = `There is a private key, but no certificate has been imported yet.${found}`;
    const fix = "Store the certificate from Thales with `d1-token-broker cert import`.";
    return new D1BrokerError({ code: "IDENTITY_MISSING", stage: "secret", reason, fix });
  }
  if (!certificate) {
    const fix = "Give the certificate from Thales and its key, as PEM, DER, PKCS#7 or PKCS#12.";
    return invalidIdentity(`There is no certificate and no private key.${found}`, fix);
  }
  const fix =
    "Give the key that this certificate was requested with, or start again with `d1-token-broker cert request`.";
  if (!keys.length) return invalidIdentity(`There is no private key for "${subjectOf(certificate)}".${found}`, fix);
  if (certificate.ca) {
    const reason = `The private key matches no certificate: there are only CA certificates, such as "${subjectOf(certificate)}".`;
    return invalidIdentity(reason, "Add the client certificate that Thales issued.");
  }
  return invalidIdentity(`The private key belongs to another certificate than "${subjectOf(certificate)}".`, fix);
}

/** Pairs a key with its certificate, puts the chain in order and checks the certificate's dates. */
export function assembleIdentity(contents: Contents, nowMs: number): Identity {
  if (contents.keys.length > MAX_KEYS) {
    throw invalidIdentity(`There are more than ${MAX_KEYS} private keys.`, "Give only the client certificate's key.");
  }
  const certificates = bestFirst(contents.certificates, nowMs);
  for (const leaf of certificates) {
    const key = contents.keys.find((candidate) => leaf.checkPrivateKey(candidate));
    if (!key) continue;
    assertCurrent(leaf, nowMs);
    return { key, leaf, issuers: findIssuers(leaf, certificates, nowMs), serverCas: contents.serverCas };
  }
  throw contents.faults[0] ?? explainMissingPart(contents);
}

/** Reads the identity in a secret's value. */
export async function readIdentity(value: string | Uint8Array, nowMs: number): Promise<Identity> {
  const isEmpty = value.length <= MAX_EMPTY_LENGTH && /^[\s{}]*$/.test(Buffer.from(value).toString());
  if (isEmpty) {
    const reason = "The secret is empty: nothing has been imported yet.";
    throw new D1BrokerError({ code: "IDENTITY_MISSING", stage: "secret", reason });
  }
  return assembleIdentity(await readMaterial(value), nowMs);
}

/** An identity as the documented fields of the secret. */
export function toPem(identity: Identity): { cert: string; key: string; serverCa?: string } {
  return {
    cert: [identity.leaf, ...identity.issuers].join(""),
    key: identity.key.export({ format: "pem", type: "pkcs8" }).toString(),
    serverCa: identity.serverCas.join("") || undefined,
  };
}
