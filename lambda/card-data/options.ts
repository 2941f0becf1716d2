import { createPublicKey, type KeyObject } from "node:crypto";
import type { KMSClient } from "@aws-sdk/client-kms";
import { checkLabel, invalidSetting } from "../core/settings/checks.js";
import { type KeySetting, parseKeys } from "../core/settings/keys.js";
import { cardVariableNames, metricsService, settingsReader, type Variables } from "../core/settings/variables.js";
import { isRecord, parseJson, tryParse } from "../core/untrusted-input.js";

/** Options of a `D1CardCipher`. After `keys.connect(fn)` none is needed. */
export interface D1CardCipherOptions {
  /** The name given to `connect`, for a function with several sets of keys. It selects variables with that suffix. */
  readonly name?: string | undefined;
  /**
   * Thales's key, with `publicKey` as SPKI PEM. Only `encrypt` needs it.
   * @default the variable D1_ENCRYPTION_KEY
   */
  readonly encryptionKey?: { readonly kid: string; readonly publicKey: string } | undefined;
  /**
   * Your KEY_AGREEMENT keys. Only `decrypt` needs them.
   * @default the variable D1_DECRYPTION_KEYS
   */
  readonly decryptionKeys?: readonly { readonly kid: string; readonly keyArn: string }[] | undefined;
  /**
   * How long `decrypt` waits for KMS, over all its attempts.
   * @default 5000
   */
  readonly timeoutMs?: number | undefined;
  /** @default a client in the key's region, with the SDK's own credentials */
  readonly kms?: Pick<KMSClient, "send"> | undefined;
  /**
   * Where the variables are read from.
   * @default process.env
   */
  readonly env?: Variables | undefined;
}

export interface EncryptionKey {
  readonly kid: string;
  readonly key: KeyObject;
}

function reader(options: D1CardCipherOptions, connect: string) {
  return settingsReader(options, cardVariableNames(options.name), connect);
}

function readSpki(pem: unknown): KeyObject | undefined {
  const [, body] = /-----BEGIN PUBLIC KEY-----([^-]+)-----END PUBLIC KEY-----/.exec(String(pem)) ?? [];
  const key = Buffer.from(body?.replace(/\\[rn]/g, "") ?? "", "base64");
  return tryParse(() => createPublicKey({ key, format: "der", type: "spki" }));
}

function parseEncryptionKey(name: string, value: unknown): EncryptionKey {
  // CloudFormation puts a parameter's line breaks into the JSON as they are.
  const json = typeof value === "string" ? parseJson(value.replace(/[\r\n]/g, "")) : value;
  const fix = 'Set it to {"kid","publicKey"}, with the P-256 public key from Thales as SPKI PEM.';
  if (!isRecord(json)) throw invalidSetting(`${name} is not a JSON object.`, fix);
  const key = readSpki(json.publicKey);
  if (key?.asymmetricKeyDetails?.namedCurve !== "prime256v1") {
    throw invalidSetting(`${name} has no P-256 public key.`, fix);
  }
  return { kid: checkLabel(`${name}.kid`, json.kid), key };
}

export function encryptionKeyOf(options: D1CardCipherOptions): EncryptionKey {
  return reader(options, "keys.connect(fn)").read("encryptionKey", parseEncryptionKey);
}

export function decryptionKeysOf(options: D1CardCipherOptions): KeySetting[] {
  return reader(options, "keys.connect(fn, { decrypt: true })").read("decryptionKeys", parseKeys);
}

/** Throws if a key that is set is wrong. The class itself reads each key only when it is first needed. */
export function checkCardSettings(env: Variables): void {
  if (env.D1_ENCRYPTION_KEY) encryptionKeyOf({ env });
  if (env.D1_DECRYPTION_KEYS) decryptionKeysOf({ env });
}

export function metricsServiceOf({ env = process.env, name }: D1CardCipherOptions): string | undefined {
  return metricsService(env, cardVariableNames(name).metrics);
}
