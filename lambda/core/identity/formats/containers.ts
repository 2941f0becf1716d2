import { D1BrokerError } from "../../errors.js";
import { damaged, type Material } from "../material.js";
import { Asn1Node } from "./asn1-node.js";
import { addPlainDer } from "./der.js";
import type { PassphraseContext } from "./passphrase.js";
import { addEncryptedKey, addPkcs12 } from "./pkcs12.js";

const INTEGER = 2;
const BIT_STRING = 3;
const OCTET_STRING = 4;
const OID = 6;
const SEQUENCE = 16;
const UTC_TIME = 23;
const GENERALIZED_TIME = 24;
const PKCS12_VERSION = 3;
const ENVELOPED_DATA = "1.2.840.113549.1.7.3";
const SIGNED_DATA = "1.2.840.113549.1.7.2";

function startsWith(node: Asn1Node, ...tags: number[]): boolean {
  const { children } = node;
  return tags.every((tag, index) => children[index]?.universalTag === tag);
}

/** RFC 5652 section 5.1: the certificates are field [0] of SignedData. */
function addPkcs7(material: Material, contentInfo: Asn1Node): void {
  const certificates = contentInfo.at(1, 0).children.find((field) => field.contextTag === 0);
  for (const certificate of certificates?.children ?? []) {
    const isAdded = addPlainDer(material, certificate.encoded);
    if (!isAdded) throw damaged("The PKCS#7 file");
  }
}

function hasContentType(node: Asn1Node, oid: string): boolean {
  return startsWith(node, OID) && node.at(0).oid === oid;
}

function isPkcs12(node: Asn1Node): boolean {
  return startsWith(node, INTEGER, SEQUENCE) && node.at(0).integer === PKCS12_VERSION;
}

function describeOther(node: Asn1Node): string | undefined {
  const isSpki = startsWith(node, SEQUENCE, BIT_STRING);
  const isRsaPublicKey = node.children.length === 2 && startsWith(node, INTEGER, INTEGER);
  if (isSpki || isRsaPublicKey) return "a public key";
  if (hasContentType(node, ENVELOPED_DATA)) return "an encrypted S/MIME message (decrypt it first)";
  const isSigned = startsWith(node, SEQUENCE, SEQUENCE, BIT_STRING);
  if (!isSigned) return undefined;
  const signed = node.at(0).children;
  // RFC 2986 section 4.1: a version, a subject, a key, and the attributes as field [0].
  const isRequest = signed.length === 4 && signed[3]?.contextTag === 0;
  if (isRequest) return "a certificate request (CSR)";
  const isTime = (field: Asn1Node) => field.universalTag === UTC_TIME || field.universalTag === GENERALIZED_TIME;
  return signed.some(isTime) ? "a revocation list" : undefined;
}

/** Adds DER that is not a plain key or certificate: PKCS#12, PKCS#7 or an encrypted PKCS#8 key. */
export function addContainer(material: Material, der: Buffer, description: string, context: PassphraseContext): void {
  try {
    const node = Asn1Node.parse(der);
    if (isPkcs12(node)) {
      addPkcs12(material, node, context);
    } else if (hasContentType(node, SIGNED_DATA)) {
      addPkcs7(material, node);
    } else if (startsWith(node, SEQUENCE, OCTET_STRING)) {
      addEncryptedKey(material, node, "the private key", context);
    } else {
      const other = describeOther(node);
      if (!other) throw damaged(description);
      material.others.push(other);
    }
  } catch (error) {
    throw error instanceof D1BrokerError ? error : damaged(description);
  }
}
