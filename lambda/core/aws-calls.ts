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

export interface AwsFailure {
  readonly transient: boolean;
  readonly upstreamError: string;
  readonly upstreamStatus?: number;
}

/** Decides by name and status whether a failed SDK call is worth repeating. */
export function classifyAwsFailure(error: unknown): AwsFailure {
  const upstreamError = errorName(error);
  const status = isRecord(error) && isRecord(error.$metadata) ? error.$metadata.httpStatusCode : undefined;
  if (typeof status !== "number") return { transient: upstreamError !== "CredentialsProviderError", upstreamError };
  const refused = status >= 400 && status < 500 && status !== 408 && status !== 429;
  return { transient: !refused || TRANSIENT_NAMES.has(upstreamError), upstreamError, upstreamStatus: status };
}
