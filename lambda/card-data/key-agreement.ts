import type { KMSClient } from "@aws-sdk/client-kms";
import { withAttempts } from "../core/attempts.js";
import { classifyAwsFailure } from "../core/aws/failure.js";
import { loadKmsSdk } from "../core/aws/load-sdk.js";
import { regionOf, sdkOptions } from "../core/aws/sdk-options.js";
import { systemClock } from "../core/clock.js";
import { D1BrokerError } from "../core/errors.js";

const SECRET_BYTES = 32;
const PATIENCE_MS = 1000;

const FIXES: Readonly<Record<string, string>> = {
  AccessDeniedException: "Call keys.connect(fn, { decrypt: true }) in CDK, which allows kms:DeriveSharedSecret.",
  DisabledException: "Enable the key with `aws kms enable-key`.",
};

function failure(keyArn: string, error: unknown): D1BrokerError {
  const fields = classifyAwsFailure("keyAgreement", error);
  const reason = `KMS could not derive a secret with ${keyArn} (${fields.upstreamError}).`;
  return new D1BrokerError({ ...fields, reason, fix: fields.fix ?? FIXES[fields.upstreamError] });
}

/** ECDH with private keys that stay in KMS. */
export class KeyAgreement {
  readonly #given?: Pick<KMSClient, "send">;
  readonly #timeoutMs: number;
  readonly #clients = new Map<string | undefined, KMSClient>();
  #sdk?: Awaited<ReturnType<typeof loadKmsSdk>>;

  constructor(kms: Pick<KMSClient, "send"> | undefined, timeoutMs: number) {
    this.#given = kms;
    this.#timeoutMs = timeoutMs;
  }

  /** Gives the raw shared secret of a KMS key and another party's key, which is SPKI DER. */
  async derive(keyArn: string, publicKey: Uint8Array, signal?: AbortSignal): Promise<Uint8Array> {
    this.#sdk ??= await loadKmsSdk();
    const { DeriveSharedSecretCommand, KMSClient: Client } = this.#sdk;
    const region = regionOf(keyArn);
    let client = this.#given ?? this.#clients.get(region);
    if (!client) {
      const created = new Client(sdkOptions(keyArn));
      this.#clients.set(region, created);
      client = created;
    }
    const input = { KeyId: keyArn, KeyAgreementAlgorithm: "ECDH", PublicKey: publicKey } as const;
    const limit = {
      timeoutMs: this.#timeoutMs,
      patienceMs: PATIENCE_MS,
      signal,
      stage: "decrypt",
      service: "KMS",
    } as const;
    const { SharedSecret: secret } = await withAttempts(systemClock, limit, (abortSignal) =>
      client.send(new DeriveSharedSecretCommand(input), { abortSignal }).catch((error: unknown) => {
        throw failure(keyArn, error);
      }),
    );
    if (secret?.length === SECRET_BYTES) return secret;
    const reason = `KMS gave no P-256 shared secret for ${keyArn}.`;
    throw new D1BrokerError({ code: "DECRYPTION_KEY_UNUSABLE", stage: "decrypt", reason });
  }
}
