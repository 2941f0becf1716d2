import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { tryParse } from "../../untrusted-input.js";
import { assertParses, type Material } from "../material.js";

const SEQUENCE = 0x30;
const INTEGER = 0x02;

/** A value starts with its tag and the first byte of its length. */
const HEADER_BYTES = 2;

/** X.690 section 8.1.3: from this value on, that byte says how many bytes of length follow. None means indefinite. */
const LONG_FORM = 0x80;
const MAX_LENGTH_BYTES = 4;

/** Whether bytes start as the ASN.1 SEQUENCE that every key, certificate and container is, and not as text. */
export function looksLikeDer(bytes: Uint8Array): boolean {
  if (bytes[0] !== SEQUENCE) return false;
  const lengthByte = bytes[1] ?? 0;
  if (lengthByte >= LONG_FORM) return lengthByte - LONG_FORM <= MAX_LENGTH_BYTES;
  return HEADER_BYTES + lengthByte === bytes.length;
}

/** The size of the ASN.1 value that bytes start with. Where BER leaves it open, all of them. */
export function derLength(bytes: Buffer): number {
  const lengthByte = bytes[1] ?? 0;
  if (lengthByte < LONG_FORM) return HEADER_BYTES + lengthByte;
  const lengthBytes = lengthByte - LONG_FORM;
  const contentStart = HEADER_BYTES + lengthBytes;
  const isReadable = lengthBytes >= 1 && lengthBytes <= MAX_LENGTH_BYTES && bytes.length >= contentStart;
  if (!isReadable) return bytes.length;
  return contentStart + bytes.readUIntBE(HEADER_BYTES, lengthBytes);
}

/** Where DER starts right after the end of a PEM block, or else the end of the bytes. */
export function derAfterText(bytes: Buffer): number {
  // Each byte stands for itself in Latin-1, and no text has "0" before one of these.
  const match = /-----[\r\n]{0,4}(?=0[\x80-\x82])/.exec(bytes.toString("latin1"));
  return match ? match.index + match[0].length : bytes.length;
}

function startsWithKeyVersion(der: Buffer): boolean {
  const lengthByte = der[1] ?? 0;
  const lengthBytes = lengthByte > LONG_FORM ? lengthByte - LONG_FORM : 0;
  const contentStart = HEADER_BYTES + lengthBytes;
  const version = der[contentStart + HEADER_BYTES];
  return der[contentStart] === INTEGER && (version === 0 || version === 1);
}

function readPlainKey(der: Buffer): KeyObject | undefined {
  // Nothing encrypted gets past here, so no unbounded key derivation starts.
  if (!startsWithKeyVersion(der)) return undefined;
  for (const type of ["pkcs8", "sec1", "pkcs1"] as const) {
    const key = tryParse(() => createPrivateKey({ key: der, format: "der", type }));
    if (key) return key;
  }
  return undefined;
}

/** Adds a plain key or certificate, and says whether the bytes were one. */
export function addPlainDer(material: Material, der: Buffer): boolean {
  const key = readPlainKey(der);
  if (key) {
    material.keys.push(key);
    return true;
  }
  const certificate = tryParse(() => assertParses(new X509Certificate(der)));
  if (!certificate) return false;
  material.certificates.push(certificate);
  return true;
}
