import "reflect-metadata";
import { createPublicKey, generateKeyPairSync, type KeyObject, webcrypto, type X509Certificate } from "node:crypto";
import * as x509 from "@peculiar/x509";

export const KEY_TYPES = ["p256", "rsa4096"] as const;
export type KeyType = (typeof KEY_TYPES)[number];

/** The fields that Thales wants in a subject, in order. */
export const SUBJECT_FIELDS = ["C", "ST", "L", "O", "OU", "CN"] as const;
export type Subject = Readonly<Record<(typeof SUBJECT_FIELDS)[number], string>>;

const ALGORITHMS = {
  p256: { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" },
  rsa4096: { name: "RSASSA-PKCS1-v1_5", hash: "SHA-256" },
} as const;

export function generateKey(type: KeyType): KeyObject {
  const pair =
    type === "p256"
      ? generateKeyPairSync("ec", { namedCurve: "P-256" })
      : generateKeyPairSync("rsa", { modulusLength: 4096 });
  return pair.privateKey;
}

export function keyTypeOf({ asymmetricKeyDetails: details }: KeyObject): KeyType | undefined {
  if (details?.namedCurve === "prime256v1") return "p256";
  return details?.modulusLength === 4096 ? "rsa4096" : undefined;
}

export function subjectFields(certificate: X509Certificate): Partial<Subject> {
  const { subjectName } = new x509.X509Certificate(certificate.raw);
  return Object.fromEntries(SUBJECT_FIELDS.map((field) => [field, subjectName.getField(field)[0]]));
}

/** A PKCS#10 request, as PEM. */
export async function createCsr(key: KeyObject, type: KeyType, subject: Subject): Promise<string> {
  const algorithm = ALGORITHMS[type];
  const { subtle } = webcrypto;
  const spki = createPublicKey(key).export({ format: "der", type: "spki" });
  const pkcs8 = key.export({ format: "der", type: "pkcs8" });
  const keys = {
    privateKey: await subtle.importKey("pkcs8", pkcs8, algorithm, false, ["sign"]),
    publicKey: await subtle.importKey("spki", spki, algorithm, true, ["verify"]),
  };
  // Typed values are taken as they are. In a plain string, commas, quotes and a leading "#" would be syntax.
  const name = new x509.Name(
    SUBJECT_FIELDS.map((field) => ({
      [field]: [field === "C" ? { printableString: subject.C } : { utf8String: subject[field] }],
    })),
  );
  const csr = await x509.Pkcs10CertificateRequestGenerator.create({ name, keys, signingAlgorithm: algorithm });
  return `${csr.toString("pem").trim()}\n`;
}
