import type { KMSClient } from "@aws-sdk/client-kms";
import { kmsAgents } from "./keep-alive-agent.js";
import { loadKmsSdk } from "./load-sdk.js";
import { sdkClients } from "./sdk-clients.js";
import { SIGN_DIGEST } from "./sdk-options.js";
import { fromBase64, sendJson, sigV4Target } from "./sigv4-client.js";

/** Uses a private key in KMS on some bytes, once, and throws as the SDK does. */
export type KeyOperation = (keyArn: string, bytes: Buffer, signal: AbortSignal) => Promise<Uint8Array | undefined>;

/** With `DryRun`, KMS only checks the request, and answers DryRunOperationException if it would have succeeded. */
interface KeyOperationOptions {
  readonly DryRun?: boolean;
}

/** ECDH with another party's key, which is SPKI DER. The client is chosen as in `invokeWith`. */
export function deriveWith(given: Pick<KMSClient, "send"> | undefined, options?: KeyOperationOptions): KeyOperation {
  const clientFor = sdkClients<KMSClient>(given, kmsAgents);
  return async (KeyId, PublicKey, abortSignal) => {
    const input = { KeyId, KeyAgreementAlgorithm: "ECDH", ...options } as const;
    const target = given ? undefined : sigV4Target("kms", KeyId);
    if (target) {
      const members = { ...input, PublicKey: PublicKey.toString("base64") };
      return fromBase64((await sendJson(target, "TrentService.DeriveSharedSecret", members, abortSignal)).SharedSecret);
    }
    const sdk = await loadKmsSdk();
    const command = new sdk.DeriveSharedSecretCommand({ ...input, PublicKey });
    const client = await clientFor(sdk.KMSClient, KeyId, abortSignal);
    return (await client.send(command, { abortSignal })).SharedSecret;
  };
}

/** Signs a digest, and returns DER. The client is chosen as in `invokeWith`. */
export function signWith(given: Pick<KMSClient, "send"> | undefined, options?: KeyOperationOptions): KeyOperation {
  const clientFor = sdkClients<KMSClient>(given, kmsAgents);
  return async (KeyId, Message, abortSignal) => {
    const target = given ? undefined : sigV4Target("kms", KeyId);
    if (target) {
      const members = { KeyId, Message: Message.toString("base64"), ...SIGN_DIGEST, ...options };
      return fromBase64((await sendJson(target, "TrentService.Sign", members, abortSignal)).Signature);
    }
    const sdk = await loadKmsSdk();
    const command = new sdk.SignCommand({ KeyId, Message, ...SIGN_DIGEST, ...options });
    const client = await clientFor(sdk.KMSClient, KeyId, abortSignal);
    return (await client.send(command, { abortSignal })).Signature;
  };
}
