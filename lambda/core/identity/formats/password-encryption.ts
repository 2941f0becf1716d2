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
  /** 1 for a key, 2 for an IV, 3 for a MAC key. */
  readonly purpose: 1 | 2 | 3;
  readonly password: Buffer;
  readonly salt: Buffer;
  readonly iterations: number;
  readonly length: number;
}

/** RFC 7292 appendix B.1: UTF-16BE with a terminator. */
export function pkcs12Password(passphrase: string): Buffer {
  return Buffer.from(`${passphrase}\0`, "utf16le").swap16();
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

    const addend = Buffer.alloc(blockBytes, digest);
    for (let block = 0; block < input.length; block += blockBytes) {
      for (let at = blockBytes - 1, carry = 1; at >= 0; at--, carry >>= 8) {
        carry += input.readUInt8(block + at) + addend.readUInt8(at);
        input.writeUInt8(carry & 0xff, block + at);
      }
    }
  }
  return key.subarray(0, length);
}

function pbes2Cost(kdf: Asn1Node): Derivation {
  const { oid } = kdf.at(0);
  const factors = oid === SCRYPT ? [1, 2, 3] : oid === PBKDF2 ? [1] : [];
  return { kind: "native", rounds: factors.reduce((product, index) => product * kdf.at(1, index).integer, 1) };
}

/** The derivations that `decrypt` would make. */
export function decryptionCost(algorithm: Asn1Node): Derivation[] {
  const { oid } = algorithm.at(0);
  if (oid === PBES2) return [pbes2Cost(algorithm.at(1, 0))];
  // SHA-1 runs twice for the key, and once for the IV.
  return oid === PKCS12_3DES ? [{ kind: "pkcs12", rounds: 3 * algorithm.at(1, 1).integer }] : [];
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
  const key = pkcs12Key({ ...request, purpose: 1, length: 24 }, context);
  return createDecipheriv("des-ede3-cbc", key, pkcs12Key({ ...request, purpose: 2, length: 8 }, context));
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
