import { isUtf8 } from "node:buffer";
import { createDecipheriv, createHash } from "node:crypto";
import { D1BrokerError } from "../core/errors.js";
import { parseJson } from "../core/untrusted-input.js";
import { invalidJwe, type Jwe, PROFILE, TAG_BYTES } from "./parse-jwe.js";

const KEY_BITS = 256;

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** The Concat KDF of RFC 7518 section 4.6.2. One round of SHA-256 gives up to 256 bits. */
export function concatKdf(
  secret: Uint8Array,
  enc: string,
  keyBits: number,
  { apu, apv }: Pick<Jwe, "apu" | "apv">,
): Buffer {
  const hash = createHash("sha256").update(uint32(1)).update(secret);
  for (const field of [Buffer.from(enc), apu, apv]) hash.update(uint32(field.length)).update(field);
  return hash
    .update(uint32(keyBits))
    .digest()
    .subarray(0, keyBits / 8);
}

/** Decrypts a JWE with its shared secret, and returns its JSON text. The secret, the key and the bytes are then overwritten. */
export function decryptJwe(jwe: Jwe, secret: Uint8Array): string {
  const key = concatKdf(secret, PROFILE.enc, KEY_BITS, jwe);
  const decipher = createDecipheriv("aes-256-gcm", key, jwe.iv, { authTagLength: TAG_BYTES });
  const plaintext = decipher.setAAD(jwe.aad).setAuthTag(jwe.tag).update(jwe.ciphertext);
  try {
    try {
      decipher.final();
    } catch {
      const reason = "The JWE could not be decrypted.";
      throw new D1BrokerError({ code: "DECRYPTION_FAILED", stage: "decrypt", reason });
    }
    const text = isUtf8(plaintext) ? plaintext.toString() : "";
    if (parseJson(text) === undefined) throw invalidJwe("was decrypted, but does not hold JSON");
    return text;
  } finally {
    for (const bytes of [secret, key, plaintext]) bytes.fill(0);
  }
}
