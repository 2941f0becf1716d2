import { GetSecretValueCommand, type SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { classifyAwsFailure } from "../aws-calls.js";
import { type Clock, withTimeout } from "../clock.js";
import { asBrokerError, D1BrokerError } from "../errors.js";
import { secureContextOf } from "../http/secure-context.js";
import { type Identity, isCurrent, readIdentity } from "./identity.js";

export interface SecretVersion {
  readonly versionId: string | undefined;
  readonly value: string | Uint8Array;
}

/** Fetches the current version of the secret. */
export type SecretReader = (signal: AbortSignal) => Promise<SecretVersion>;

export interface LoadedIdentity {
  readonly identity: Identity;
  /** Set when the secret could not be used and `identity` is the last good one. */
  readonly failure?: D1BrokerError;
}

export function secretsManagerReader(client: Pick<SecretsManagerClient, "send">, secretId: string): SecretReader {
  return async (abortSignal) => {
    try {
      const reply = await client.send(new GetSecretValueCommand({ SecretId: secretId }), { abortSignal });
      return { versionId: reply.VersionId, value: reply.SecretString ?? reply.SecretBinary ?? "" };
    } catch (error) {
      const fields = classifyAwsFailure("secretsmanager", error);
      if (fields.upstreamError === "ResourceNotFoundException") {
        const reason = `The secret ${secretId} has no value: nothing has been imported yet, or no such secret exists.`;
        throw new D1BrokerError({ ...fields, code: "IDENTITY_MISSING", retryable: false, reason });
      }
      const reason = `The secret ${secretId} could not be read (${fields.upstreamError}).`;
      throw new D1BrokerError({ ...fields, reason });
    }
  };
}

/** Reads the identity from the secret, and stands in with the last good one while that fails. */
export class IdentitySource {
  readonly #readSecret: SecretReader;
  readonly #clock: Clock;
  #lastGood?: { readonly versionId: string | undefined; readonly identity: Identity };

  constructor(readSecret: SecretReader, clock: Clock) {
    this.#readSecret = readSecret;
    this.#clock = clock;
  }

  /** Reads the secret again. An unchanged version gives the same object, so what was built from it stays valid. */
  async load(timeoutMs: number, signal?: AbortSignal): Promise<LoadedIdentity> {
    try {
      const limit = { timeoutMs, signal, stage: "secret", service: "Secrets Manager" } as const;
      const { versionId, value } = await withTimeout(this.#clock, limit, this.#readSecret);
      const known = versionId !== undefined && versionId === this.#lastGood?.versionId ? this.#current() : undefined;
      const identity = known ?? (await readIdentity(value, this.#clock.now()));
      // A version that TLS refuses must not become the last good one.
      secureContextOf(identity);
      this.#lastGood = { versionId, identity };
      return { identity };
    } catch (error) {
      signal?.throwIfAborted();
      const failure = asBrokerError(error, "secret");
      const identity = this.#current();
      if (identity) return { identity, failure };
      throw failure;
    }
  }

  #current(): Identity | undefined {
    const identity = this.#lastGood?.identity;
    return identity && isCurrent(identity.leaf, this.#clock.now()) ? identity : undefined;
  }
}
