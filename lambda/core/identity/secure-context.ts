import { readFileSync } from "node:fs";
import tls, { type SecureContext } from "node:tls";
import { errorName } from "../untrusted-input.js";
import { type Identity, toPem } from "./identity.js";
import { invalidIdentity } from "./material.js";

const contexts = new WeakMap<Identity, SecureContext>();

/** Node warns at start-up of a file that it cannot read, and goes on without it. */
function extraRoots(): string[] {
  const path = process.env.NODE_EXTRA_CA_CERTS;
  try {
    return path ? [readFileSync(path, "utf8")] : [];
  } catch {
    return [];
  }
}

function defaultRoots(): readonly string[] {
  // From Node 22.15 this includes NODE_EXTRA_CA_CERTS.
  const { getCACertificates } = tls as { getCACertificates?: () => string[] };
  return getCACertificates?.() ?? [...tls.rootCertificates, ...extraRoots()];
}

/** The TLS context of an identity, built once. */
export function secureContextOf(identity: Identity): SecureContext {
  let context = contexts.get(identity);
  if (context) return context;
  const { cert, key, serverCa } = toPem(identity);
  try {
    // Node's `ca` option replaces the default roots, so they are named again.
    context = tls.createSecureContext({
      cert,
      key,
      ca: serverCa && [...defaultRoots(), serverCa],
      minVersion: "TLSv1.2",
    });
  } catch (error) {
    const fix = "Request a certificate for an ECDSA P-256 or RSA 4096 key with `d1-token-broker cert request`.";
    throw invalidIdentity(`The certificate or its key cannot be used for TLS (${errorName(error)}).`, fix);
  }
  contexts.set(identity, context);
  return context;
}

/** Throws for a certificate or key that TLS refuses. The context that it builds is kept for the first connection. */
export function checkUsableForTls(identity: Identity): void {
  secureContextOf(identity);
}
