import type { KMSClient } from "@aws-sdk/client-kms";
import { classifyAwsFailure } from "../core/aws/failure.js";
import { deriveWith } from "../core/aws/kms.js";
import { callKms } from "../core/aws/kms-retry.js";
import { D1BrokerError } from "../core/errors.js";

const SECRET_BYTES = 32;

const FIXES: Readonly<Record<string, string>> = {
  AccessDeniedException: "Call keys.connect(fn, { decrypt: true }) in CDK, which allows kms:DeriveSharedSecret.",
  DisabledException: "Enable the key with `aws kms enable-key`.",
};

function failure(keyArn: string, error: unknown): D1BrokerError {
  const fields = classifyAwsFailure("keyAgreement", error);
  const reason = `KMS could not derive a secret with ${keyArn} (${fields.upstreamError}).`;
  return new D1BrokerError({ ...fields, reason, fix: fields.fix ?? FIXES[fields.upstreamError] });
}

/** Returns the raw shared secret of a KMS key and another party's key, which is SPKI DER. */
export type KeyAgreement = (keyArn: string, publicKey: Buffer, signal?: AbortSignal) => Promise<Uint8Array>;

export function kmsKeyAgreement(kms: Pick<KMSClient, "send"> | undefined, timeoutMs: number): KeyAgreement {
  const derive = deriveWith(kms);
  return async (keyArn, publicKey, signal) => {
    const call = {
      keyArn,
      timeoutMs,
      signal,
      stage: "decrypt",
      explain: (error: unknown) => failure(keyArn, error),
    } as const;
    const secret = await callKms(call, (limited) => derive(keyArn, publicKey, limited));
    if (secret?.length === SECRET_BYTES) return secret;
    const reason = `KMS gave no P-256 shared secret for ${keyArn}.`;
    throw new D1BrokerError({ code: "DECRYPTION_KEY_UNUSABLE", stage: "decrypt", reason });
  };
}
