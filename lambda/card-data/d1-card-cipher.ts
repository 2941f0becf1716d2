import { CompactEncrypt } from "jose/jwe/compact/encrypt";
import { bindMethods } from "../core/bind-methods.js";
import { asBrokerError, D1BrokerError } from "../core/errors.js";
import { invalidRequest } from "../core/protocol.js";
import { checkTimeout, type KeySetting } from "../core/settings.js";
import { decryptJwe } from "./decrypt-jwe.js";
import { type KeyAgreement, kmsKeyAgreement } from "./key-agreement.js";
import { type D1CardCipherOptions, decryptionKeysOf, type EncryptionKey, encryptionKeyOf } from "./options.js";
import { MAX_JWE_LENGTH, PROFILE, parseJwe } from "./parse-jwe.js";
import { toJson } from "./to-json.js";

/** Options of `D1CardCipher.decrypt`. */
export interface DecryptOptions {
  /** Ends the wait for KMS, with the signal's own reason. */
  readonly signal?: AbortSignal;
}

/** Encrypts and decrypts D1's `encryptedData`. It keeps nothing from one call to the next but its keys' names. */
export class D1CardCipher {
  readonly #options: D1CardCipherOptions;
  readonly #derive: KeyAgreement;
  #encryptionKey?: EncryptionKey;
  #decryptionKeys?: readonly KeySetting[];

  constructor(options: D1CardCipherOptions = {}) {
    this.#options = options;
    this.#derive = kmsKeyAgreement(options.kms, checkTimeout("timeoutMs", options.timeoutMs ?? 5000));
    bindMethods(this, ["encrypt", "decrypt"]);
  }

  /**
   * Returns a compact JWE of the data to Thales's key. It makes no AWS call.
   * @throws D1BrokerError
   */
  async encrypt(data: object): Promise<string> {
    this.#encryptionKey ??= encryptionKeyOf(this.#options);
    const { kid, key } = this.#encryptionKey;
    const json = toJson(data);
    const tooLong = () =>
      invalidRequest(
        `The encrypted data would be over D1's ${MAX_JWE_LENGTH} characters.`,
        "Send only the fields that D1 asks for.",
      );
    if (json.length > MAX_JWE_LENGTH) throw tooLong();

    const plaintext = new TextEncoder().encode(json);
    const jwe = await new CompactEncrypt(plaintext)
      .setProtectedHeader({ ...PROFILE, kid })
      .encrypt(key)
      .catch((error: unknown) => {
        throw asBrokerError(error, "request");
      })
      .finally(() => plaintext.fill(0));
    if (jwe.length > MAX_JWE_LENGTH) throw tooLong();
    return jwe;
  }

  /**
   * Decrypts a JWE from D1 with one KMS call, and returns the parsed JSON. Its shape is not checked.
   * @throws D1BrokerError, or the signal's reason.
   */
  async decrypt<T = unknown>(jwe: string, { signal }: DecryptOptions = {}): Promise<T> {
    signal?.throwIfAborted();
    this.#decryptionKeys ??= decryptionKeysOf(this.#options);
    const parsed = parseJwe(jwe);
    const key = this.#decryptionKeys.find(({ kid }) => kid === parsed.kid);
    if (!key) {
      const known = this.#decryptionKeys.map(({ kid }) => `"${kid}"`).join(", ");
      // A long run of digits could be a card number.
      const shown = /^[\w.:-]{1,64}$/.test(parsed.kid) && !/\d{13}/.test(parsed.kid.replace(/[.:_-]/g, ""));
      const reason = `The JWE is for ${shown ? `the kid "${parsed.kid}"` : "another kid"}, and the decryption keys are ${known}.`;
      throw new D1BrokerError({ code: "JWE_KEY_UNKNOWN", stage: "decrypt", reason });
    }
    return decryptJwe(parsed, await this.#derive(key.keyArn, parsed.epk, signal)) as T;
  }
}
