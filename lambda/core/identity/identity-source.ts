import type { Clock } from "../async/clock.js";
import { hedge } from "../async/hedge.js";
import { classifyAwsFailure } from "../aws/failure.js";
import { SLOW_REQUEST_MS } from "../aws/sdk-options.js";
import { D1BrokerError } from "../errors.js";
import { type Identity, isCurrent, readIdentity } from "./identity.js";
import { checkUsableForTls } from "./secure-context.js";
import { STAGE } from "./stages.js";

/** Which version of the secret to read. With neither field, the current one. */
export interface VersionSelector {
  readonly VersionId?: string;
  readonly VersionStage?: string;
}

/** The fields of GetSecretValue's reply that are used. */
export interface SecretValue {
  readonly VersionId?: string;
  readonly VersionStages?: readonly string[];
  readonly SecretString?: string;
  readonly SecretBinary?: Uint8Array;
}

/** Calls GetSecretValue once, and throws as the SDK does. */
export type SecretReader = (input: VersionSelector & { SecretId: string }, signal: AbortSignal) => Promise<SecretValue>;

/** The current version, the one before it, and a trial. */
const KEPT_VERSIONS = 3;

function readFailure(secretId: string, error: unknown): D1BrokerError {
  const fields = classifyAwsFailure("secretsmanager", error);
  if (fields.upstreamError === "ResourceNotFoundException") {
    const reason = `The secret ${secretId} has no value: nothing has been imported yet, or no such secret exists.`;
    return new D1BrokerError({ ...fields, code: "IDENTITY_MISSING", retryable: false, reason });
  }
  const reason = `The secret ${secretId} could not be read (${fields.cause}).`;
  return new D1BrokerError({ ...fields, reason });
}

/** Reads identities from the secret. A version never changes, so it returns the same object again. */
export class IdentitySource {
  readonly #readSecret: SecretReader;
  readonly #secretId: string;
  readonly #clock: Clock;
  #parsed: Identity[] = [];

  constructor(readSecret: SecretReader, secretId: string, clock: Clock) {
    this.#readSecret = readSecret;
    this.#secretId = secretId;
    this.#clock = clock;
  }

  /** A version that has been read already, if its certificate is within its dates. */
  known(versionId: string | undefined): Identity | undefined {
    if (versionId === undefined) return undefined;
    const identity = this.#parsed.find((one) => one.versionId === versionId);
    return identity && isCurrent(identity.leaf, this.#clock.now()) ? identity : undefined;
  }

  async load(version: VersionSelector, timeoutMs: number, signal?: AbortSignal): Promise<Identity> {
    return this.known(version.VersionId) ?? this.parse(await this.fetch(version, timeoutMs, signal));
  }

  fetch(version: VersionSelector, timeoutMs: number, signal?: AbortSignal): Promise<SecretValue> {
    const hedgeDelayMs = Math.min(SLOW_REQUEST_MS, timeoutMs / 2);
    const limit = { timeoutMs, hedgeDelayMs, signal, stage: "secret", service: "Secrets Manager" } as const;
    // AWS defaults to the current version, but not every emulator of it does.
    const selector = version.VersionId ? version : { VersionStage: STAGE.live, ...version };
    return hedge(this.#clock, limit, (limited) =>
      this.#readSecret({ SecretId: this.#secretId, ...selector }, limited).catch((error: unknown) => {
        throw readFailure(this.#secretId, error);
      }),
    );
  }

  async parse({ VersionId: versionId, SecretString, SecretBinary }: SecretValue): Promise<Identity> {
    const known = this.known(versionId);
    if (known) return known;
    const identity = { ...(await readIdentity(SecretString ?? SecretBinary ?? "", this.#clock.now())), versionId };
    // Fail here, while the caller can still fall back on another version.
    checkUsableForTls(identity);
    this.#parsed = [identity, ...this.#parsed].slice(0, KEPT_VERSIONS);
    return identity;
  }
}
