// Asks KMS at start whether the sidecar may use its keys, so that a cardholder's call is not the first to find out.
import { generateKeyPairSync } from "node:crypto";
import { IF_DERIVE_DENIED } from "../../card-data/key-agreement.js";
import { decryptionKeysOf } from "../../card-data/options.js";
import { deriveWith, signWith } from "../../core/aws/kms.js";
import { kmsFailure } from "../../core/aws/kms-failure.js";
import { callKms } from "../../core/aws/kms-retry.js";
import { asBrokerError } from "../../core/errors.js";
import type { KeySetting } from "../../core/settings/keys.js";
import type { Variables } from "../../core/settings/variables.js";
import { errorName } from "../../core/untrusted-input.js";
import { IF_SIGN_DENIED } from "../../login-token/d1-login-tokens.js";
import { loginSettings } from "../../login-token/options.js";

const TIMEOUT_MS = 10_000;
const DIGEST_BYTES = 32;

function anyPublicKey(): Buffer {
  return generateKeyPairSync("ec", { namedCurve: "P-256" }).publicKey.export({ format: "der", type: "spki" });
}

/** For each route: the request that it makes of KMS, and how a failure is explained. */
const DRY_RUNS = {
  decrypt: {
    createOperation: deriveWith,
    createInput: anyPublicKey,
    stage: "decrypt",
    use: "keyAgreement",
    ifDenied: IF_DERIVE_DENIED,
  },
  "login-token": {
    createOperation: signWith,
    createInput: () => Buffer.alloc(DIGEST_BYTES),
    stage: "sign",
    use: "kms",
    ifDenied: IF_SIGN_DENIED,
  },
} as const;

function ignoreDryRunAnswer(error: unknown): undefined {
  if (errorName(error) !== "DryRunOperationException") throw error;
  return undefined;
}

/** Returns the log entry for one key. */
async function checkKey(route: keyof typeof DRY_RUNS, { kid, keyArn }: KeySetting): Promise<object> {
  const { createOperation, createInput, stage, use, ifDenied } = DRY_RUNS[route];
  const operation = createOperation(undefined, { DryRun: true });
  const input = createInput();
  const toBrokerError = (error: unknown) => kmsFailure(use, keyArn, error, ifDenied);
  try {
    await callKms({ keyArn, timeoutMs: TIMEOUT_MS, stage, toBrokerError }, (signal) =>
      operation(keyArn, input, signal).catch(ignoreDryRunAnswer),
    );
    return { message: "key check passed", route, kid };
  } catch (error) {
    return { message: "key check failed", route, kid, ...asBrokerError(error, stage).toJSON() };
  }
}

/** Logs a line for each card key, and for the login key that signs. A failure stops nothing, and calls try again. */
export function checkKeys(env: Variables, log: (entry: object) => void): void {
  const cardKeys = env.D1_DECRYPTION_KEYS ? decryptionKeysOf({ env }) : [];
  for (const key of cardKeys) void checkKey("decrypt", key).then(log);
  if (env.D1_LOGIN_KEYS) void checkKey("login-token", loginSettings({ env }).signingKey).then(log);
}
