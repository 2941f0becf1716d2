import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { tryParse } from "../../untrusted-input.js";
import { assertParses, type Material } from "../material.js";

const SEQUENCE = 0x30;
const INTEGER = 0x02;

/** Whether bytes start as the ASN.1 SEQUENCE that every key, certificate and container is, and not as text. */
export function looksLikeDer(bytes: Uint8Array): boolean {
  const length = bytes[1] ?? 0;
  return bytes[0] === SEQUENCE && (length >= 0x80 ? length <= 0x84 : length === bytes.length - 2);
}

/** The size of the ASN.1 value that bytes start with. Where BER leaves it open, all of them. */
export function derLength(bytes: Buffer): number {
  const first = bytes[1] ?? 0;
  if (first < 0x80) return 2 + first;
  const size = first - 0x80;
  return size >= 1 && size <= 4 && bytes.length >= 2 + size ? 2 + size + bytes.readUIntBE(2, size) : bytes.length;
}

/** Where DER starts right after the end of a PEM block, or else the end of the bytes. */
export function derAfterText(bytes: Buffer): number {
  // Each byte stands for itself in Latin-1, and no text has "0" before one of these.
  const match = /-----[\r\n]{0,4}(?=0[\x80-\x82])/.exec(bytes.toString("latin1"));
  return match ? match.index + match[0].length : bytes.length;
}

function readPlainKey(der: Buffer): KeyObject | undefined {
  // Keys start with version 0 or 1. Nothing encrypted gets past here, so no unbounded key derivation starts.
  const lengthByte = der[1] ?? 0;
  const first = 2 + (lengthByte > 0x80 ? lengthByte - 0x80 : 0);
  if (der[first] !== INTEGER || (der[first + 2] ?? 0xff) > 1) return undefined;
  for (const type of ["pkcs8", "sec1", "pkcs1"] as const) {
    const key = tryParse(() => createPrivateKey({ key: der, format: "der", type }));
    if (key) return key;
  }
  return undefined;
}

/** Adds a plain key or certificate, and says whether the bytes were one. */
export function addPlainDer(material: Material, der: Buffer): boolean {
  const key = readPlainKey(der);
  if (key) material.keys.push(key);
  const certificate = key ? undefined : tryParse(() => assertParses(new X509Certificate(der)));
  if (certificate) material.certificates.push(certificate);
  return Boolean(key ?? certificate);
}
