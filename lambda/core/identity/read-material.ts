import { createPrivateKey, X509Certificate } from "node:crypto";
import { isRecord, parseJson } from "../untrusted-input.js";
import { assertParses, type Contents, emptyMaterial, invalidIdentity, MAX_INPUT_BYTES } from "./material.js";

/** Certificates in exactly the PEM that Node writes, with nothing around them. */
function readCertificates(pem: unknown): X509Certificate[] {
  const certificates = String(pem)
    .split(/(?=-----BEGIN )/)
    .map((block) => assertParses(new X509Certificate(block)));
  if (certificates.join("") !== pem) throw new TypeError("Not the stored form");
  return certificates;
}

/** Reads the form that `cert import` writes, or returns `undefined` for anything that differs from it. */
function readStoredForm(text: string): Contents | undefined {
  const json = parseJson(text);
  const { cert, key, serverCa, ...more } = isRecord(json) ? json : {};
  const isPlainKey =
    typeof key === "string" && /^-----BEGIN PRIVATE KEY-----\n[\w+/=\n]+-----END PRIVATE KEY-----\n$/.test(key);
  if (!isPlainKey || Object.keys(more).length) return undefined;
  try {
    const serverCas = serverCa === undefined ? [] : readCertificates(serverCa);
    return { ...emptyMaterial(), certificates: readCertificates(cert), keys: [createPrivateKey(key)], serverCas };
  } catch {
    return undefined;
  }
}

/** Finds every key and certificate in a secret or file, by content alone. */
export async function readMaterial(input: string | Uint8Array, passphrase?: string): Promise<Contents> {
  if (input.length > MAX_INPUT_BYTES || Buffer.byteLength(input) > MAX_INPUT_BYTES) {
    throw invalidIdentity(
      "The input is over 64 KiB.",
      "Give only the key, its certificate and that certificate's chain.",
    );
  }
  const stored = typeof input === "string" ? readStoredForm(input) : undefined;
  return stored ?? (await import("./formats/index.js")).readAnyForm(Buffer.from(input), passphrase);
}
