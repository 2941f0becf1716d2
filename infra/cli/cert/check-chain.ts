import type { X509Certificate } from "node:crypto";
import {
  assertCurrent,
  type Identity,
  isCurrent,
  isIssuedBy,
  subjectOf,
} from "../../../lambda/core/identity/identity.js";
import { invalidIdentity } from "../../../lambda/core/identity/material.js";
import { secureContextOf } from "../../../lambda/core/identity/secure-context.js";

const CLIENT_AUTH = "1.3.6.1.5.5.7.3.2";
const ANY_EXTENDED_KEY_USAGE = "2.5.29.37.0";
const CLIENT_USAGES = [CLIENT_AUTH, ANY_EXTENDED_KEY_USAGE];

/** Throws if OpenSSL will not load the identity, which only building a TLS context can show. */
export function checkTlsAccepts(identity: Identity): void {
  secureContextOf(identity);
}

/** Throws if D1 could not accept an identity, and returns warnings where it might not. `given` came from the user's files. */
export function checkChain(identity: Identity, given: readonly X509Certificate[], nowMs: number): string[] {
  const { leaf, issuers } = identity;
  const name = subjectOf(leaf);
  // Node calls the extended key usage `keyUsage`, and leaves it undefined where there is none.
  const usages: readonly string[] | undefined = leaf.keyUsage;
  if (usages && !usages.some((usage) => CLIENT_USAGES.includes(usage))) {
    throw invalidIdentity(
      `"${name}" is not for TLS clients.`,
      "Ask Thales for a certificate with the clientAuth usage.",
    );
  }
  for (const issuer of issuers) assertCurrent(issuer, nowMs);
  checkTlsAccepts(identity);

  const chain = [leaf, ...issuers];
  const unused = given.filter((certificate) => !chain.some(({ raw }) => raw.equals(certificate.raw)));
  const unrelatedCa = unused.find((certificate) => certificate.ca);
  if (unrelatedCa && !issuers.length) {
    throw invalidIdentity(
      `The chain is broken: "${subjectOf(unrelatedCa)}" did not issue "${name}".`,
      `Give the certificate of its issuer, "${leaf.issuer.replaceAll("\n", ", ")}".`,
    );
  }
  const warnings = unused.map((certificate) => {
    const why = isCurrent(certificate, nowMs) ? "is not in the chain" : "is outside its dates";
    return `"${subjectOf(certificate)}" ${why} and was left out.`;
  });
  if (isIssuedBy(leaf, leaf)) {
    warnings.push("The certificate is self-signed. D1 accepts only those that the Thales CA signed.");
  } else if (!issuers.length) {
    warnings.push("No issuer's certificate was given. If D1 closes the connection, import it too.");
  }
  return warnings;
}
