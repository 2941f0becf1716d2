import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { damaged, type Material, type Unlocker } from "./material.js";

const SEQUENCE = 0x30;
const INTEGER = 0x02;

/** Whether bytes start as the ASN.1 SEQUENCE that every key, certificate and container is, and not as text. */
export function looksLikeDer(bytes: Uint8Array): boolean {
  const length = bytes[1] ?? 0;
  return bytes[0] === SEQUENCE && (length >= 0x80 ? length <= 0x84 : length === bytes.length - 2);
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function readPlainKey(der: Buffer): KeyObject | undefined {
  // Keys start with version 0 or 1. Nothing encrypted gets past here, so no unbounded key derivation starts.
  const lengthByte = der[1] ?? 0;
  const first = 2 + (lengthByte > 0x80 ? lengthByte - 0x80 : 0);
  if (der[first] !== INTEGER || (der[first + 2] ?? 0xff) > 1) return undefined;
  for (const type of ["pkcs8", "sec1", "pkcs1"] as const) {
    const key = attempt(() => createPrivateKey({ key: der, format: "der", type }));
    if (key) return key;
  }
  return undefined;
}

function readCertificate(der: Buffer): X509Certificate | undefined {
  return attempt(() => {
    const certificate = new X509Certificate(der);
    // These are parsed on first use, so a damaged certificate would otherwise fail later and less clearly.
    const whole =
      certificate.publicKey && !Number.isNaN(Date.parse(certificate.validFrom) + Date.parse(certificate.validTo));
    return whole ? certificate : undefined;
  });
}

/** Adds a plain key or certificate, and says whether the bytes were one. */
export function addPlainDer(material: Material, der: Buffer): boolean {
  const key = readPlainKey(der);
  if (key) material.keys.push(key);
  const certificate = key ? undefined : readCertificate(der);
  if (certificate) material.certificates.push(certificate);
  return Boolean(key ?? certificate);
}

/** Adds whatever DER holds. The code for containers is loaded only when one is met. */
export async function addDer(material: Material, der: Buffer, description: string, unlocker: Unlocker): Promise<void> {
  if (!looksLikeDer(der)) throw damaged(description);
  if (addPlainDer(material, der)) return;
  const { addContainer } = await import("./containers.js");
  addContainer(material, der, description, unlocker);
}
