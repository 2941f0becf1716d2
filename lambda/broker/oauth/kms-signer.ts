import { GetPublicKeyCommand, type KMSClient, SignCommand } from "@aws-sdk/client-kms";
import { SIGN_DIGEST } from "../../core/aws/sdk-options.js";
import { signFailure } from "../../core/signing/sign-failure.js";

/** Holds private keys that the broker never sees. */
export interface Signer {
  /** Signs a SHA-256 digest, and returns the signature as DER. */
  sign(keyArn: string, digest: Uint8Array, signal: AbortSignal): Promise<Uint8Array>;
  /** Returns the public key as SPKI DER. */
  publicKey(keyArn: string, signal: AbortSignal): Promise<Uint8Array>;
}

const IF_DENIED = "Allow the broker's role kms:Sign and kms:GetPublicKey in the key's policy.";

export function kmsSigner(client: Pick<KMSClient, "send">): Signer {
  return {
    async sign(keyArn, digest, abortSignal) {
      const command = new SignCommand({ KeyId: keyArn, Message: digest, ...SIGN_DIGEST });
      try {
        return (await client.send(command, { abortSignal })).Signature ?? new Uint8Array();
      } catch (error) {
        throw signFailure(keyArn, error, IF_DENIED);
      }
    },
    async publicKey(keyArn, abortSignal) {
      try {
        const reply = await client.send(new GetPublicKeyCommand({ KeyId: keyArn }), { abortSignal });
        return reply.PublicKey ?? new Uint8Array();
      } catch (error) {
        throw signFailure(keyArn, error, IF_DENIED);
      }
    },
  };
}
