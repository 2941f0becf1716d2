import { createDecipheriv, hash as digestOf, pbkdf2Sync, scryptSync } from "node:crypto";
import type { D1BrokerError } from "../../errors.js";
import { invalidIdentity } from "../material.js";
import type { Asn1Node } from "./asn1-node.js";
import type { Derivation, PassphraseContext } from "./passphrase.js";

const PBES2 = "1.2.840.113549.1.5.13";
const PBKDF2 = "1.2.840.113549.1.5.12";
const SCRYPT = "1.3.6.1.4.1.11591.4.11";
const PKCS12_3DES = "1.2.840.113549.1.12.1.3";
const PKCS12_RC2 = ["1.2.840.113549.1.12.1.5", "1.2.840.113549.1.12.1.6"];

const TRIPLE_DES_KEY_BYTES = 24;
const TRIPLE_DES_IV_BYTES = 8;

/** SHA-1 runs twice for the key, and once for the IV. */
const TRIPLE_DES_DERIVATIONS = 3;

/** RFC 7292 appendix B.3: the ID byte, which says what the derived bytes are for. */
export const PKCS12_PURPOSE = { key: 1, iv: 2, mac: 3 } as const;

const CIPHERS: Readonly<Record<string, readonly [name: string, keyBytes: number]>> = {
  "2.16.840.1.101.3.4.1.2": ["aes-128-cbc", 16],
  "2.16.840.1.101.3.4.1.22": ["aes-192-cbc", 24],
  "2.16.840.1.101.3.4.1.42": ["aes-256-cbc", 32],
  "1.2.840.113549.3.7": ["des-ede3-cbc", 24],
};

const HMAC_HASHES: Readonly<Record<string, string>> = {
  "1.2.840.113549.2.7": "sha1",
  "1.2.840.113549.2.8": "sha224",
  "1.2.840.113549.2.9": "sha256",
  "1.2.840.113549.2.10": "sha384",
  "1.2.840.113549.2.11": "sha512",
};

function unsupported(cipher: string): D1BrokerError {
  return invalidIdentity(
    `The file is encrypted with ${cipher}, which is not supported.`,
    "Export it again with AES-256. With OpenSSL 3: `openssl pkcs12 -legacy -in old.p12 -aes256 -out all.pem`, or " +
      "for a key `openssl pkey -provider legacy -provider default -in old.key -aes256 -out new.key`; import the result.",
  );
}

function repeatToBlocks(bytes: Buffer, blockBytes: number): Buffer {
  return bytes.length ? Buffer.alloc(Math.ceil(bytes.length / blockBytes) * blockBytes, bytes) : bytes;
}

export interface Pkcs12KeyRequest {
  readonly hash: string;
  readonly purpose: (typeof PKCS12_PURPOSE)[keyof typeof PKCS12_PURPOSE];
  readonly password: Buffer;
  readonly salt: Buffer;
  readonly iterations: number;
  readonly length: number;
}

/** RFC 7292 appendix B.1: UTF-16BE with a terminator. */
export function pkcs12Password(passphrase: string): Buffer {
  return Buffer.from(`${passphrase}\0`, "utf16le").swap16();
}

/** RFC 7292 appendix B.2, step 6C: adds `addend` + 1 to each block in place, as big-endian numbers that wrap. */
function addToEachBlock(blocks: Buffer, addend: Buffer): void {
  for (let start = 0; start < blocks.length; start += addend.length) {
    let carry = 1;
    for (let at = addend.length - 1; at >= 0; at--) {
      const sum = blocks.readUInt8(start + at) + addend.readUInt8(at) + carry;
      blocks.writeUInt8(sum & 0xff, start + at);
      carry = sum >> 8;
    }
  }
}

/** RFC 7292 appendix B.2, which `node:crypto` does not expose. */
export function pkcs12Key(request: Pkcs12KeyRequest, context: PassphraseContext): Buffer {
  const { hash, purpose, password, salt, iterations, length } = request;
  const blockBytes = hash === "sha384" || hash === "sha512" ? 128 : 64;
  const input = Buffer.concat([repeatToBlocks(salt, blockBytes), repeatToBlocks(password, blockBytes)]);
  let key = Buffer.alloc(0);
  while (key.length < length) {
    context.spend({ kind: "pkcs12", rounds: iterations });
    let digest: Buffer = Buffer.concat([Buffer.alloc(blockBytes, purpose), input]);
    for (let round = 0; round < iterations; round++) digest = digestOf(hash, digest, "buffer");
    key = Buffer.concat([key, digest]);
    addToEachBlock(input, Buffer.alloc(blockBytes, digest));
  }
  return key.subarray(0, length);
}

function pbes2Rounds(kdf: Asn1Node): number {
  const { oid } = kdf.at(0);
  const parameter = (index: number) => kdf.at(1, index).integer;
  // After the salt come scrypt's N, r and p, or PBKDF2's iteration count.
  if (oid === SCRYPT) return parameter(1) * parameter(2) * parameter(3);
  if (oid === PBKDF2) return parameter(1);
  return 1;
}

function pbes2Cost(kdf: Asn1Node): Derivation {
  return { kind: "native", rounds: pbes2Rounds(kdf) };
}

/** The derivations that `decrypt` would make. */
export function decryptionCost(algorithm: Asn1Node): Derivation[] {
  const { oid } = algorithm.at(0);
  if (oid === PBES2) return [pbes2Cost(algorithm.at(1, 0))];
  if (oid === PKCS12_3DES) return [{ kind: "pkcs12", rounds: TRIPLE_DES_DERIVATIONS * algorithm.at(1, 1).integer }];
  return [];
}

function pbes2Key(kdf: Asn1Node, keyBytes: number, context: PassphraseContext): Buffer {
  const passphrase = context.passphrase ?? "";
  const parameters = kdf.at(1);
  context.spend(pbes2Cost(kdf));
  if (kdf.at(0).oid === SCRYPT) {
    const N = parameters.at(1).integer;
    const r = parameters.at(2).integer;
    const p = parameters.at(3).integer;
    return scryptSync(passphrase, parameters.at(0).octets, keyBytes, { N, r, p });
  }
  const prf = parameters.children.find((child) => child.children.length > 0);
  const hash = prf ? HMAC_HASHES[prf.at(0).oid] : "sha1";
  if (kdf.at(0).oid !== PBKDF2 || !hash) throw unsupported("an unusual key derivation");
  return pbkdf2Sync(passphrase, parameters.at(0).octets, parameters.at(1).integer, keyBytes, hash);
}

function createDecipher(algorithm: Asn1Node, context: PassphraseContext) {
  const { oid } = algorithm.at(0);
  if (oid === PBES2) {
    const cipher = CIPHERS[algorithm.at(1, 1, 0).oid];
    if (!cipher) throw unsupported("a legacy cipher");
    const [name, keyBytes] = cipher;
    return createDecipheriv(name, pbes2Key(algorithm.at(1, 0), keyBytes, context), algorithm.at(1, 1, 1).octets);
  }
  if (oid !== PKCS12_3DES) throw unsupported(PKCS12_RC2.includes(oid) ? "legacy RC2" : "a legacy cipher");
  const request = {
    hash: "sha1",
    password: pkcs12Password(context.passphrase ?? ""),
    salt: algorithm.at(1, 0).octets,
    iterations: algorithm.at(1, 1).integer,
  };
  const key = pkcs12Key({ ...request, purpose: PKCS12_PURPOSE.key, length: TRIPLE_DES_KEY_BYTES }, context);
  const iv = pkcs12Key({ ...request, purpose: PKCS12_PURPOSE.iv, length: TRIPLE_DES_IV_BYTES }, context);
  return createDecipheriv("des-ede3-cbc", key, iv);
}

/** Decrypts PBES2 (RFC 8018) or PKCS#12's triple DES. Returns `undefined` if the padding shows a wrong passphrase. */
export function decrypt(algorithm: Asn1Node, encrypted: Buffer, context: PassphraseContext): Buffer | undefined {
  context.checkPlan(decryptionCost(algorithm));
  const decipher = createDecipher(algorithm, context);
  try {
    return Buffer.concat([decipher.update(encrypted), decipher.final()]);
  } catch {
    return undefined;
  }
}
