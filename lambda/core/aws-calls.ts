import type { D1ErrorFields } from "./errors.js";
import { errorName, isRecord } from "./outside-data.js";

/** SDK client options that open a connection for each call: one kept through a Lambda freeze may be dead. */
export const NO_IDLE_SOCKETS = {
  requestHandler: { httpAgent: { keepAlive: false }, httpsAgent: { keepAlive: false } },
} as const;

/** For clients whose caller does the retrying, so that retries happen in one layer only. */
export const SINGLE_ATTEMPT = { ...NO_IDLE_SOCKETS, maxAttempts: 1 } as const;

const TRANSIENT_NAMES = new Set([
  "ThrottlingException",
  "TooManyRequestsException",
  "DependencyTimeoutException",
  "KeyUnavailableException",
  "KMSInternalException",
  "InternalServiceError",
  "RequestTimeoutException",
  "ResourceConflictException",
]);

const SERVICES = {
  kms: { stage: "sign", transient: "SIGNING_UNAVAILABLE", permanent: "SIGNING_KEY_UNUSABLE" },
  secretsmanager: { stage: "secret", transient: "SECRET_UNAVAILABLE", permanent: "SECRET_INACCESSIBLE" },
  lambda: { stage: "invoke", transient: "BROKER_UNREACHABLE", permanent: "BROKER_INACCESSIBLE" },
} as const;

/** A service, by its IAM prefix. */
export type AwsService = keyof typeof SERVICES;

/** The fields of the error for a failed SDK call. The caller adds the reason. */
export interface AwsFailure extends Omit<D1ErrorFields, "reason"> {
  readonly retryable: boolean;
  readonly upstreamError: string;
}

function isTransient(name: string, status: number | undefined): boolean {
  if (status === undefined) return name !== "CredentialsProviderError";
  const refused = status >= 400 && status < 500 && status !== 408 && status !== 429;
  return !refused || TRANSIENT_NAMES.has(name);
}

/** Decides by name and status whether a failed SDK call is worth repeating, and so which code it gets. */
export function classifyAwsFailure(service: AwsService, error: unknown): AwsFailure {
  const upstreamError = errorName(error);
  const status = isRecord(error) && isRecord(error.$metadata) ? error.$metadata.httpStatusCode : undefined;
  const upstreamStatus = typeof status === "number" ? status : undefined;
  const retryable = isTransient(upstreamError, upstreamStatus);
  const { stage, transient, permanent } = SERVICES[service];
  return { code: retryable ? transient : permanent, stage, retryable, upstreamError, upstreamStatus };
}
