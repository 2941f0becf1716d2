import {
  GetSecretValueCommand,
  PutSecretValueCommand,
  type SecretsManagerClient,
  UpdateSecretVersionStageCommand,
} from "@aws-sdk/client-secrets-manager";
import { D1BrokerError } from "../../lambda/core/errors.js";
import { invalidIdentity, MAX_INPUT_BYTES } from "../../lambda/core/identity/material.js";
import { type Contents, readMaterial } from "../../lambda/core/identity/read-material.js";
import { errorName } from "../../lambda/core/outside-data.js";
import { awsFailure, type Deployment, readSettings } from "./deployment.js";

/** The stages of the secret's versions. */
export const STAGE = {
  live: "AWSCURRENT",
  previous: "AWSPREVIOUS",
  /** A key whose CSR is with Thales. */
  pending: "AWSPENDING",
  /** The last pending key that was replaced, in case Thales answers its CSR after all. */
  replaced: "D1REPLACED",
} as const;

type Stage = (typeof STAGE)[keyof typeof STAGE];

export interface StoredVersion {
  readonly versionId: string;
  readonly value: string | Uint8Array;
  /** Missing if the value cannot be read. A broken secret must not stop the command that mends it. */
  readonly contents?: Contents;
}

/** The broker's secret, as an operator changes it. */
export class SecretStore {
  readonly #client: SecretsManagerClient;
  readonly #id: string;

  private constructor(client: SecretsManagerClient, id: string) {
    this.#client = client;
    this.#id = id;
  }

  static async of(deployment: Deployment): Promise<SecretStore> {
    return new SecretStore(deployment.secretsManager, (await readSettings(deployment)).secretId);
  }

  async get(stage: Stage): Promise<StoredVersion | undefined> {
    const command = new GetSecretValueCommand({ SecretId: this.#id, VersionStage: stage });
    const reply = await this.#client.send(command).catch((error: unknown) => {
      if (errorName(error) === "ResourceNotFoundException") return undefined;
      throw awsFailure("secretsmanager", "GetSecretValue", this.#id, error);
    });
    if (!reply?.VersionId) return undefined;
    const value = reply.SecretString ?? reply.SecretBinary ?? "";
    const contents = await readMaterial(value).catch((error: unknown) => {
      if (error instanceof D1BrokerError) return undefined;
      throw error;
    });
    return { versionId: reply.VersionId, value, contents };
  }

  /** Adds a version. */
  async put(stage: Stage, fields: object): Promise<void> {
    const value = JSON.stringify(fields);
    if (Buffer.byteLength(value) > MAX_INPUT_BYTES) {
      throw invalidIdentity("The secret would be over 64 KiB.", "Leave out CA certificates that are not needed.");
    }
    const command = new PutSecretValueCommand({ SecretId: this.#id, SecretString: value, VersionStages: [stage] });
    await this.#client.send(command).catch((error: unknown) => {
      throw awsFailure("secretsmanager", "PutSecretValue", this.#id, error);
    });
  }

  /** Moves a stage, or with no `to` removes it. It fails if someone else has moved the stage since `from` was read. */
  async move(stage: Stage, from: StoredVersion | undefined, to?: StoredVersion): Promise<void> {
    const versions = { RemoveFromVersionId: from?.versionId, MoveToVersionId: to?.versionId };
    const command = new UpdateSecretVersionStageCommand({ SecretId: this.#id, VersionStage: stage, ...versions });
    await this.#client.send(command).catch((error: unknown) => {
      throw awsFailure("secretsmanager", "UpdateSecretVersionStage", this.#id, error);
    });
  }
}
