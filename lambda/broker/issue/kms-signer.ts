import { GetPublicKeyCommand, type KMSClient, SignCommand } from "@aws-sdk/client-kms";
import { classifyAwsFailure } from "../../core/aws/failure.js";
import { D1BrokerError } from "../../core/errors.js";

/** Holds private keys that the broker never sees. */
export interface Signer {
  /** Signs a SHA-256 digest, and gives the signature as DER. */
  sign(keyArn: string, digest: Uint8Array, signal: AbortSignal): Promise<Uint8Array>;
  /** Gives the public key as SPKI DER. */
  publicKey(keyArn: string, signal: AbortSignal): Promise<Uint8Array>;
}

const FIXES: Readonly<Record<string, string>> = {
  DisabledException: "Enable the key with `aws kms enable-key`.",
  KMSInvalidStateException: "If the key is pending deletion, run `aws kms cancel-key-deletion`, then `enable-key`.",
  InvalidKeyUsageException: "Use an ECC_NIST_P256 key whose usage is SIGN_VERIFY.",
  NotFoundException: "Correct the key's ARN. The key must be in the function's region.",
  AccessDeniedException: "Allow the broker's role kms:Sign and kms:GetPublicKey in the key's policy.",
};

function failure(keyArn: string, error: unknown): D1BrokerError {
  const fields = classifyAwsFailure("kms", error);
  const reason = `KMS could not use ${keyArn} (${fields.upstreamError}).`;
  return new D1BrokerError({ ...fields, reason, fix: fields.fix ?? FIXES[fields.upstreamError] });
}

export function kmsSigner(client: Pick<KMSClient, "send">): Signer {
  return {
    async sign(keyArn, digest, abortSignal) {
      // The default MessageType, RAW, would hash the digest again.
      const command = new SignCommand({
        KeyId: keyArn,
        Message: digest,
        MessageType: "DIGEST",
        SigningAlgorithm: "ECDSA_SHA_256",
      });
      try {
        return (await client.send(command, { abortSignal })).Signature ?? new Uint8Array();
      } catch (error) {
        throw failure(keyArn, error);
      }
    },
    async publicKey(keyArn, abortSignal) {
      try {
        const reply = await client.send(new GetPublicKeyCommand({ KeyId: keyArn }), { abortSignal });
        return reply.PublicKey ?? new Uint8Array();
      } catch (error) {
        throw failure(keyArn, error);
      }
    },
  };
}
