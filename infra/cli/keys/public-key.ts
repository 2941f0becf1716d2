import { createPublicKey, type KeyObject } from "node:crypto";
import { GetPublicKeyCommand } from "@aws-sdk/client-kms";
import { D1BrokerError } from "../../../lambda/core/errors.js";
import { invalidRequest } from "../../../lambda/core/protocol.js";
import type { KeySetting } from "../../../lambda/core/settings/keys.js";
import { tryParse } from "../../../lambda/core/untrusted-input.js";
import { type Account, awsFailure, type Deployment, readSettings } from "../deployment.js";
import { pemLines, type Report } from "../report.js";

export interface PublicKeyOptions {
  readonly kid?: string;
  readonly jwks?: boolean;
}

const USAGES = {
  SIGN_VERIFY: { jwk: { use: "sig", alg: "ES256" }, service: "kms", code: "SIGNING_KEY_UNUSABLE", stage: "sign" },
  KEY_AGREEMENT: {
    jwk: { use: "enc", alg: "ECDH-ES" },
    service: "keyAgreement",
    code: "DECRYPTION_KEY_UNUSABLE",
    stage: "decrypt",
  },
} as const;

export type Usage = keyof typeof USAGES;

export async function fetchPublicKey({ kms }: Account, keyArn: string, usage: Usage): Promise<KeyObject> {
  const { service, code, stage } = USAGES[usage];
  const { PublicKey, KeySpec, KeyUsage } = await kms(keyArn)
    .send(new GetPublicKeyCommand({ KeyId: keyArn }))
    .catch((error: unknown) => {
      throw awsFailure(service, "GetPublicKey", keyArn, error);
    });
  // The key itself names its curve, and some emulators of KMS leave KeySpec out.
  const key =
    PublicKey && tryParse(() => createPublicKey({ key: Buffer.from(PublicKey), format: "der", type: "spki" }));
  if (!key) throw new D1BrokerError({ code, stage, reason: `KMS gave no readable public key for ${keyArn}.` });
  const curve = key.asymmetricKeyDetails?.namedCurve;
  if (curve === "prime256v1" && KeyUsage === usage) return key;
  const spec = KeySpec ?? curve ?? key.asymmetricKeyType;
  throw new D1BrokerError({
    code,
    stage,
    reason: `${keyArn} is ${spec} for ${KeyUsage ?? "a use that KMS did not state"}, not ECC_NIST_P256 for ${usage}.`,
  });
}

export function chooseKeys(keys: readonly KeySetting[], wanted: string | undefined): KeySetting[] {
  const chosen = keys.filter(({ kid }) => wanted === undefined || kid === wanted);
  if (chosen.length) return chosen;
  throw invalidRequest(`There is no kid "${wanted}".`, `Use one of: ${keys.map(({ kid }) => kid).join(", ")}.`);
}

/** Each key's `kid` and public half, as Thales needs them. */
export async function reportKeys(
  account: Account,
  chosen: readonly KeySetting[],
  usage: Usage,
  jwks = false,
): Promise<Report> {
  const found = await Promise.all(
    chosen.map(async (setting) => ({ ...setting, key: await fetchPublicKey(account, setting.keyArn, usage) })),
  );
  if (jwks) {
    const json = {
      keys: found.map(({ kid, key }) => ({ ...key.export({ format: "jwk" }), kid, ...USAGES[usage].jwk })),
    };
    return { json, lines: JSON.stringify(json, undefined, 2).split("\n") };
  }
  const keys = found.map(({ kid, keyArn, key }) => ({
    kid,
    keyArn,
    publicKeyPem: key.export({ format: "pem", type: "spki" }).toString(),
  }));
  return { json: { keys }, lines: keys.flatMap(({ kid, publicKeyPem }) => [`kid: ${kid}`, ...pemLines(publicKeyPem)]) };
}

/** The `public-key` command. */
export async function publicKey(deployment: Deployment, options: PublicKeyOptions): Promise<Report> {
  const { signingKeys } = await readSettings(deployment);
  return reportKeys(deployment, chooseKeys(signingKeys, options.kid), "SIGN_VERIFY", options.jwks);
}
