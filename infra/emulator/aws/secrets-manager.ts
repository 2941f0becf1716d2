import { randomBytes, randomUUID } from "node:crypto";
import { type AwsInput, arn, optionalText, requiredText, ServiceError, unknownOperation } from "./service.js";

const CURRENT = "AWSCURRENT";
const PENDING = "AWSPENDING";
const MAX_SECRET_BYTES = 65_536;
const MAX_STAGES = 20;

/** One secret: its versions, and which version has each stage. */
export class Secret {
  readonly arn: string;
  readonly versions = new Map<string, string | Buffer>();
  readonly stages = new Map<string, string>();
  readonly createdAtMs = new Map<string, number>();
  /** The versions whose KMS key has been disabled. */
  readonly undecryptable = new Set<string>();
  /** As recorded from the real service, a put that takes AWSCURRENT from a version takes AWSPENDING too. */
  dropsPending = true;

  constructor(readonly name: string) {
    this.arn = arn("secretsmanager", `secret:${name}-${randomBytes(3).toString("hex")}`);
  }

  /** Adds a version. The first one becomes current whatever stage was asked for. */
  put(value: string | Buffer, stages: readonly string[] = [CURRENT], versionId: string = randomUUID()): string {
    if (Buffer.byteLength(value) > MAX_SECRET_BYTES) {
      throw new ServiceError("ValidationException", `A secret holds at most ${MAX_SECRET_BYTES} bytes.`);
    }
    const existing = this.versions.get(versionId);
    if (existing !== undefined) {
      if (Buffer.from(existing).equals(Buffer.from(value))) return versionId;
      throw new ServiceError("ResourceExistsException", "A version cannot be changed.");
    }
    const all = this.versions.size ? stages : [...stages, CURRENT];
    this.#checkRoom(all);
    const displaced = all.includes(CURRENT) ? this.stages.get(CURRENT) : undefined;
    const isPendingDisplaced = displaced && this.stages.get(PENDING) === displaced;
    if (this.dropsPending && isPendingDisplaced) this.stages.delete(PENDING);
    for (const stage of all) this.attach(stage, versionId);
    this.createdAtMs.set(versionId, Date.now());
    this.versions.set(versionId, value);
    return versionId;
  }

  attach(stage: string, versionId: string): void {
    this.#checkRoom([stage]);
    const previous = this.stages.get(stage);
    if (stage === CURRENT && previous && previous !== versionId) this.stages.set("AWSPREVIOUS", previous);
    this.stages.set(stage, versionId);
  }

  #checkRoom(stages: readonly string[]): void {
    if (new Set([...this.stages.keys(), ...stages]).size <= MAX_STAGES) return;
    throw new ServiceError("LimitExceededException", `A secret has at most ${MAX_STAGES} staging labels.`);
  }

  stagesOf(versionId: string): string[] {
    return [...this.stages].filter(([, id]) => id === versionId).map(([stage]) => stage);
  }
}

function getValue(secret: Secret, input: AwsInput): object {
  const stage = optionalText(input, "VersionStage") ?? CURRENT;
  const versionId = optionalText(input, "VersionId") ?? secret.stages.get(stage) ?? "";
  const value = secret.versions.get(versionId);
  if (value === undefined) throw new ServiceError("ResourceNotFoundException", `No version has the stage ${stage}.`);
  if (secret.undecryptable.has(versionId)) throw new ServiceError("DecryptionFailure", "The KMS key is disabled.");
  const content = typeof value === "string" ? { SecretString: value } : { SecretBinary: value.toString("base64") };
  const CreatedDate = (secret.createdAtMs.get(versionId) ?? 0) / 1000;
  return { VersionId: versionId, VersionStages: secret.stagesOf(versionId), CreatedDate, ...content };
}

function putValue(secret: Secret, input: AwsInput): object {
  const text = optionalText(input, "SecretString");
  const binary = optionalText(input, "SecretBinary");
  const hasExactlyOne = (text === undefined) !== (binary === undefined);
  if (!hasExactlyOne) {
    throw new ServiceError("InvalidParameterException", "Give either SecretString or SecretBinary.");
  }
  const stages = Array.isArray(input.VersionStages) ? input.VersionStages.map(String) : undefined;
  const versionId = secret.put(
    text ?? Buffer.from(binary ?? "", "base64"),
    stages,
    optionalText(input, "ClientRequestToken"),
  );
  return { VersionId: versionId, VersionStages: secret.stagesOf(versionId) };
}

function updateStage(secret: Secret, input: AwsInput): object {
  const stage = requiredText(input, "VersionStage");
  const from = optionalText(input, "RemoveFromVersionId");
  const to = optionalText(input, "MoveToVersionId");
  const holder = secret.stages.get(stage);
  const staysInPlace = from === undefined && to === holder;
  if (from !== holder && !staysInPlace) {
    throw new ServiceError("InvalidParameterException", `RemoveFromVersionId must be the version that has ${stage}.`);
  }
  if (to !== undefined && !secret.versions.has(to)) {
    throw new ServiceError("ResourceNotFoundException", "No such version.");
  }
  if (to !== undefined) secret.attach(stage, to);
  else if (stage === CURRENT) throw new ServiceError("InvalidParameterException", `${CURRENT} can only be moved.`);
  else secret.stages.delete(stage);
  return {};
}

function describe(secret: Secret): object {
  return { VersionIdsToStages: Object.fromEntries([...secret.stages.values()].map((id) => [id, secret.stagesOf(id)])) };
}

const OPERATIONS = new Map([
  ["GetSecretValue", getValue],
  ["PutSecretValue", putValue],
  ["UpdateSecretVersionStage", updateStage],
  ["DescribeSecret", describe],
]);

/** Secrets Manager's calls for values, versions and stages. */
export class SecretsManager {
  reads = 0;
  readonly #secrets: Secret[] = [];

  createSecret(name: string): Secret {
    const secret = new Secret(name);
    this.#secrets.push(secret);
    return secret;
  }

  call(operation: string, input: AwsInput): object {
    const run = OPERATIONS.get(operation);
    if (!run) throw unknownOperation(operation);
    const id = requiredText(input, "SecretId");
    const secret = this.#secrets.find((candidate) => id === candidate.name || id === candidate.arn);
    if (!secret) throw new ServiceError("ResourceNotFoundException", "No such secret.");
    if (run === getValue) this.reads++;
    return { ARN: secret.arn, Name: secret.name, ...run(secret, input) };
  }
}
