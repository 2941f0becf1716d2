import { D1BrokerError } from "../core/errors.js";
import { checkTimeout } from "../core/settings/checks.js";
import type { KeySetting } from "../core/settings/keys.js";
import { decryptJwe } from "./decrypt-jwe.js";
import { kmsKeyAgreement } from "./key-agreement.js";
import { type D1CardCipherOptions, decryptionKeysOf } from "./options.js";
import { parseJwe } from "./parse-jwe.js";

/** Decrypts a JWE with one KMS call, and returns its JSON exactly as D1 wrote it. */
export type Decryptor = (jwe: string, signal?: AbortSignal) => Promise<string>;

export function createDecryptor(options: D1CardCipherOptions): Decryptor {
  const derive = kmsKeyAgreement(options.kms, checkTimeout("timeoutMs", options.timeoutMs ?? 5000));
  let keys: readonly KeySetting[] | undefined;
  return async (jwe, signal) => {
    signal?.throwIfAborted();
    keys ??= decryptionKeysOf(options);
    const parsed = parseJwe(jwe);
    const key = keys.find(({ kid }) => kid === parsed.kid);
    if (!key) {
      const known = keys.map(({ kid }) => `"${kid}"`).join(", ");
      // A long run of digits could be a card number.
      const shown = /^[\w.:-]{1,64}$/.test(parsed.kid) && !/\d{13}/.test(parsed.kid.replace(/[.:_-]/g, ""));
      const reason = `The JWE is for ${shown ? `the kid "${parsed.kid}"` : "another kid"}, and the decryption keys are ${known}.`;
      throw new D1BrokerError({ code: "JWE_KEY_UNKNOWN", stage: "decrypt", reason });
    }
    return decryptJwe(parsed, await derive(key.keyArn, parsed.epk, signal));
  };
}

/** Parses JSON, but keeps an integer as text if a number would round it, as it would a 19-digit card number. */
export function parseExactly(json: string): unknown {
  const quote = (token: string) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"${token}"` : token;
  return JSON.parse(json.replace(/"(?:[^"\\]|\\.)*"|[-+.\deE]+/g, quote));
}
