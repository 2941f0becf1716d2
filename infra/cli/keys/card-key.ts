import { randomUUID } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import type { Command } from "commander";
import { D1CardCipher } from "../../../lambda/card-data/index.js";
import { D1BrokerError } from "../../../lambda/core/errors.js";
import type { KeySetting } from "../../../lambda/core/settings/keys.js";
import { cardVariableNames } from "../../../lambda/core/settings/variables.js";
import { run } from "../commands.js";
import type { Account } from "../deployment.js";
import {
  addPublicKeyCommand,
  type CallerKeyOptions,
  findKeys,
  type KeyKind,
  keyCommand,
  reportChecks,
} from "./caller-keys.js";
import { fetchPublicKey } from "./public-key.js";

const KIND: KeyKind = {
  usage: "KEY_AGREEMENT",
  connect: "keys.connect(fn, { decrypt: true })",
  variable: (name) => cardVariableNames(name).decryptionKeys,
};

/** Encrypts to the key as Thales would, and decrypts that as a caller would. No card data is involved. */
async function checkKey(account: Account, key: KeySetting): Promise<void> {
  const publicKey = await fetchPublicKey(account, key.keyArn, KIND.usage);
  const encryptionKey = { kid: key.kid, publicKey: publicKey.export({ format: "pem", type: "spki" }).toString() };
  const cipher = new D1CardCipher({ encryptionKey, decryptionKeys: [key], kms: account.kms(key.keyArn) });
  const sample = { check: randomUUID() };
  const decrypted = await cipher.decrypt(await cipher.encrypt(sample));
  if (!isDeepStrictEqual(decrypted, sample)) {
    throw new D1BrokerError({ code: "DECRYPTION_FAILED", stage: "decrypt", reason: "The sample came back changed." });
  }
}

export function addCardKeyCommands(cardKey: Command): void {
  addPublicKeyCommand(cardKey, KIND);
  keyCommand(cardKey, KIND, "check", "encrypt a sample to each key, and decrypt it through KMS").action(
    (options: CallerKeyOptions) =>
      run(options, async () => {
        const { account, keys } = await findKeys(KIND, options);
        return reportChecks(keys, "A JWE to its public key was decrypted through KMS.", (key) =>
          checkKey(account, key),
        );
      }),
  );
}
