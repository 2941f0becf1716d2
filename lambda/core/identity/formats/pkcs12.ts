import { createHmac } from "node:crypto";
import { damaged, type Material } from "../material.js";
import { Asn1Node } from "./asn1-node.js";
import { addPlainDer } from "./der.js";
import type { Derivation, PassphraseContext } from "./passphrase.js";
import { decrypt, decryptionCost, PKCS12_PURPOSE, pkcs12Key, pkcs12Password } from "./password-encryption.js";

const DATA = "1.2.840.113549.1.7.1";
const KEY_BAG = "1.2.840.113549.1.12.10.1.1";
const SHROUDED_KEY_BAG = "1.2.840.113549.1.12.10.1.2";
const CERTIFICATE_BAG = "1.2.840.113549.1.12.10.1.3";
const NESTED_BAG = "1.2.840.113549.1.12.10.1.6";
const FILE = "the PKCS#12 file";

/** The size of the longest digest, SHA-512's. It bounds the key that a file can have derived for its MAC. */
const MAX_MAC_BYTES = 64;

const MAC_HASHES: Readonly<Record<string, string>> = {
  "1.3.14.3.2.26": "sha1",
  "2.16.840.1.101.3.4.2.1": "sha256",
  "2.16.840.1.101.3.4.2.2": "sha384",
  "2.16.840.1.101.3.4.2.3": "sha512",
  "2.16.840.1.101.3.4.2.4": "sha224",
};

/** Adds an EncryptedPrivateKeyInfo (RFC 5958). */
export function addEncryptedKey(material: Material, info: Asn1Node, what: string, context: PassphraseContext): void {
  const der = decrypt(info.at(0), info.at(1).octets, context);
  if (!der) throw context.failure(what);
  const isAdded = addPlainDer(material, der);
  if (!isAdded) throw context.failure(what);
}

function macRounds(macData: Asn1Node): number {
  return macData.children[2]?.integer ?? 1;
}

/** RFC 7292 section 5.1. Without a MAC of a known kind, a wrong passphrase shows in decryption instead. */
function checkMac(macData: Asn1Node | undefined, content: Buffer, context: PassphraseContext): void {
  const hash = macData && MAC_HASHES[macData.at(0, 0, 0).oid];
  if (!macData || !hash) return;
  const mac = macData.at(0, 1).octets;
  const request = {
    hash,
    purpose: PKCS12_PURPOSE.mac,
    salt: macData.at(1).octets,
    iterations: macRounds(macData),
  } as const;
  const matches = (password: Buffer) => {
    const key = pkcs12Key({ ...request, password, length: Math.min(mac.length, MAX_MAC_BYTES) }, context);
    return createHmac(hash, key).update(content).digest().equals(mac);
  };
  if (matches(pkcs12Password(context.passphrase ?? ""))) return;
  // Tools disagree on whether an empty passphrase has a terminator.
  if (!context.passphrase && matches(Buffer.alloc(0))) return;
  throw context.failure(FILE);
}

function flatten(bags: readonly Asn1Node[]): Asn1Node[] {
  return bags.flatMap((bag) => (bag.at(0).oid === NESTED_BAG ? flatten(bag.at(1, 0).children) : [bag]));
}

function plainBags(contentInfo: Asn1Node): Asn1Node[] {
  return flatten(Asn1Node.parse(contentInfo.at(1, 0).octets).children);
}

/** The algorithm that encrypts a part, or else that of each encrypted key in it. */
function encryptionAlgorithms(part: Asn1Node): Asn1Node[] {
  if (part.at(0).oid !== DATA) return [part.at(1, 0, 1, 1)];
  const encryptedKeys = plainBags(part).filter((bag) => bag.at(0).oid === SHROUDED_KEY_BAG);
  return encryptedKeys.map((bag) => bag.at(1, 0, 0));
}

/** The derivations whose counts can be seen with no passphrase. Tools put no others in a file. */
function visibleCost(macData: Asn1Node | undefined, parts: readonly Asn1Node[]): Derivation[] {
  const algorithms = parts.flatMap(encryptionAlgorithms);
  const hasKnownMac = macData && MAC_HASHES[macData.at(0, 0, 0).oid];
  const macCost: Derivation[] = hasKnownMac ? [{ kind: "pkcs12", rounds: macRounds(macData) }] : [];
  return [...macCost, ...algorithms.flatMap(decryptionCost)];
}

function readBags(contentInfo: Asn1Node, context: PassphraseContext): Asn1Node[] {
  if (contentInfo.at(0).oid === DATA) return plainBags(contentInfo);
  const encrypted = contentInfo.at(1, 0, 1);
  const content = decrypt(encrypted.at(1), encrypted.at(2).octets, context);
  if (!content) throw context.failure(FILE);
  return flatten(Asn1Node.parse(content).children);
}

function addPlainBag(material: Material, der: Buffer): void {
  const isAdded = addPlainDer(material, der);
  if (!isAdded) throw damaged("The PKCS#12 file");
}

/**
 * Adds the keys and certificates of a PKCS#12 file (RFC 7292). Node's own `pfx` option will not do: it gives no access
 * to the key, and it makes the file's CA certificates trust roots for the server.
 */
export function addPkcs12(material: Material, pfx: Asn1Node, context: PassphraseContext): void {
  const content = pfx.at(1, 1, 0).octets;
  const parts = Asn1Node.parse(content).children;
  const macData = pfx.children[2];
  context.checkPlan(visibleCost(macData, parts));
  checkMac(macData, content, context);
  for (const bag of parts.flatMap((info) => readBags(info, context))) {
    const type = bag.at(0).oid;
    const value = bag.at(1, 0);
    if (type === SHROUDED_KEY_BAG) addEncryptedKey(material, value, FILE, context);
    else if (type === KEY_BAG) addPlainBag(material, value.encoded);
    else if (type === CERTIFICATE_BAG) addPlainBag(material, value.at(1, 0).octets);
  }
}
