import type { KeyObject, X509Certificate } from "node:crypto";
import { D1BrokerError } from "../errors.js";

/** What was found in a secret or in files, before it is paired up. */
export interface Material {
  readonly certificates: X509Certificate[];
  readonly keys: KeyObject[];
  /** Things that are recognised but of no use, such as "a certificate request". They explain a later error. */
  readonly others: string[];
  /** Parts that could not be read. A file with any is refused; a stored secret still opens if the rest will do. */
  readonly faults: D1BrokerError[];
}

/** Everything in a secret or file: the client's own material, and extra roots to trust for the server. */
export interface Contents extends Material {
  readonly serverCas: X509Certificate[];
}

/** The size of a secret in Secrets Manager. */
export const MAX_INPUT_BYTES = 65_536;

/** The `upstreamError` of a passphrase failure, by which a reader knows that asking or trying again may help. */
export const PASSPHRASE = { missing: "PassphraseMissing", wrong: "PassphraseWrong" } as const;

export function emptyMaterial(): Material {
  return { certificates: [], keys: [], others: [], faults: [] };
}

/** Refuses an identity. Reasons describe the input and never quote it. */
export function invalidIdentity(reason: string, fix?: string): D1BrokerError {
  return new D1BrokerError({ code: "IDENTITY_INVALID", stage: "secret", reason, fix });
}

export function damaged(what: string): D1BrokerError {
  return invalidIdentity(`${what} is damaged or cut short.`, "Copy or export it again, whole, from its source.");
}

/** Throws for a damaged certificate. Its fields are parsed on first use, so it would otherwise fail later and less clearly. */
export function assertParses(certificate: X509Certificate): X509Certificate {
  const dates = Date.parse(certificate.validFrom) + Date.parse(certificate.validTo);
  if (certificate.publicKey && !Number.isNaN(dates)) return certificate;
  throw damaged("A certificate");
}
