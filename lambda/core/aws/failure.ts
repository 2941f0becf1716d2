import { D1BrokerError, type D1ErrorFields, httpsProxyHint } from "../errors.js";
import { errorName, isOutOfDescriptors, isRecord, isUntrustedServer } from "../untrusted-input.js";
import { CredentialsError } from "./container-credentials.js";

/**
 * The SDK's own lists of throttling, transient and clock errors, and then those that each service documents as
 * transient.
 */
const TRANSIENT = new Set([
  "BandwidthLimitExceeded",
  "EC2ThrottledException",
  "LimitExceededException",
  "PriorRequestNotComplete",
  "ProvisionedThroughputExceededException",
  "RequestLimitExceeded",
  "RequestThrottled",
  "RequestThrottledException",
  "SlowDown",
  "ThrottledException",
  "Throttling",
  "ThrottlingException",
  "TooManyRequestsException",
  "TransactionInProgressException",
  "TimeoutError",
  "RequestTimeout",
  "RequestTimeoutException",
  "RequestExpired",
  "RequestInTheFuture",
  "RequestTimeTooSkewed",

  "DependencyTimeoutException",
  "KeyUnavailableException",
  "KMSInternalException",
  "InternalServiceError",
  "IDPCommunicationErrorException",
  "CodeArtifactUserDeletedException",
  "CodeArtifactUserPendingException",
  "EFSMountTimeoutException",
  "S3FilesMountTimeoutException",
  "ResourceConflictException",
  "SnapStartNotReadyException",
  "SnapStartTimeoutException",
]);

/** Invoke answers these with 502, although no retry cures them: the function cannot start as it is set up. */
const FUNCTION_CANNOT_START = new Set([
  "EC2AccessDeniedException",
  "ENILimitReachedException",
  "InvalidRuntimeException",
  "InvalidSecurityGroupIDException",
  "InvalidSubnetIDException",
  "InvalidZipFileException",
  "KMSAccessDeniedException",
  "KMSDisabledException",
  "KMSInvalidStateException",
  "KMSNotFoundException",
  "SubnetIPAddressLimitReachedException",
]);

const BAD_CREDENTIALS = new Set([
  "CredentialsProviderError",
  "ExpiredToken",
  "ExpiredTokenException",
  "IncompleteSignatureException",
  "InvalidClientTokenId",
  "InvalidSignatureException",
  "TokenProviderError",
  "UnrecognizedClientException",
]);

const FIXES = {
  untrusted: "If a proxy inspects TLS, name its CA in NODE_EXTRA_CA_CERTS, or for the commands in AWS_CA_BUNDLE.",
  descriptors: "This process has no file descriptor left. Create each client once, and reuse it.",
  credentials:
    "The AWS credentials are missing, wrong or expired. In a pod, give the service account a role (IRSA or Pod Identity). For SSO, run `aws sso login`.",
  cannotStart: "Lambda cannot start the broker. Fix what the error names: its KMS key, VPC, runtime or code.",
};

const SERVICES = {
  kms: { stage: "sign", transient: "SIGNING_UNAVAILABLE", permanent: "SIGNING_KEY_UNUSABLE" },
  keyAgreement: { stage: "decrypt", transient: "DECRYPTION_UNAVAILABLE", permanent: "DECRYPTION_KEY_UNUSABLE" },
  secretsmanager: { stage: "secret", transient: "SECRET_UNAVAILABLE", permanent: "SECRET_INACCESSIBLE" },
  lambda: { stage: "invoke", transient: "BROKER_UNREACHABLE", permanent: "BROKER_INACCESSIBLE" },
} as const;

/** A service by its IAM prefix, or KMS as card data uses it. */
export type AwsService = keyof typeof SERVICES;

/** The fields of the error for a failed AWS call. It has a `fix` where the code's own would mislead. */
export interface AwsFailure extends Omit<D1ErrorFields, "reason"> {
  readonly retryable: boolean;
  readonly upstreamError: string;
  /** For the reason: the error's name, and whether it came from fetching credentials. */
  readonly cause: string;
}

/** A request that was signed before a freeze, or by a clock that the next attempt corrects. */
function needsNewSignature(message: string, metadata: Record<string, unknown>): boolean {
  const corrected = metadata.clockSkewCorrected === true || metadata.credentialsInvalidated === true;
  return corrected || /^Signature (?:expired|not yet current)/.test(message);
}

/** Any 4xx but a timeout or throttling. */
function isRefusal(status: number | undefined): boolean {
  if (status === undefined || status === 408 || status === 429) return false;
  return status >= 400 && status < 500;
}

/** Decides whether a failed AWS call is worth repeating, and so which code it gets. Status counts only for unlisted names. */
export function classifyAwsFailure(service: AwsService, error: unknown): AwsFailure {
  if (error instanceof CredentialsError) return credentialsFailure(service, error);
  const { $metadata, $retryable, message: text } = isRecord(error) ? error : {};
  const metadata = isRecord($metadata) ? $metadata : {};
  const message = String(text);
  const upstreamError = errorName(error);
  const upstreamStatus = typeof metadata.httpStatusCode === "number" ? metadata.httpStatusCode : undefined;
  const { stage, transient, permanent } = SERVICES[service];
  const retryable = { code: transient, stage, retryable: true, upstreamError, upstreamStatus, cause: upstreamError };
  const fatal = { ...retryable, code: permanent, retryable: false };

  if (/^Region (?:is missing|not accepted)/.test(message)) {
    const fix = "Set AWS_REGION, or name the resource by its ARN.";
    return { ...fatal, code: "INVALID_SETTINGS", stage: "settings", upstreamError: "NoRegion", cause: "NoRegion", fix };
  }
  if (error instanceof D1BrokerError) {
    const fields = error.code === "INVALID_SETTINGS" ? { ...fatal, code: error.code, stage: error.stage } : retryable;
    return { ...fields, upstreamError: "ProxyFailure", cause: "ProxyFailure", fix: error.message };
  }
  if (isUntrustedServer(upstreamError)) return { ...fatal, fix: FIXES.untrusted };
  if (isOutOfDescriptors(upstreamError)) return { ...retryable, fix: FIXES.descriptors };
  if (TRANSIENT.has(upstreamError) || $retryable || needsNewSignature(message, metadata)) return retryable;
  if (BAD_CREDENTIALS.has(upstreamError)) return { ...fatal, fix: FIXES.credentials };
  if (service === "lambda" && FUNCTION_CANNOT_START.has(upstreamError)) return { ...fatal, fix: FIXES.cannotStart };
  return isRefusal(upstreamStatus) ? fatal : retryable;
}

/** An agent or STS that does not answer may come back. Only STS's own refusal, or a missing token file, is final. */
function credentialsFailure(service: AwsService, { source, cause: error }: CredentialsError): AwsFailure {
  const { stage, transient, permanent } = SERVICES[service];
  const inner = classifyAwsFailure(service, error);
  const isTimeout = error instanceof D1BrokerError && error.code === "TIMEOUT";
  const upstreamError = isTimeout ? "TimeoutError" : inner.upstreamError;
  const isTokenFileUnreadable = upstreamError === "ENOENT" || upstreamError === "EACCES";
  const isFinal = inner.upstreamStatus ? !inner.retryable : isTokenFileUnreadable;
  const hasOwnFix = upstreamError === "ProxyFailure" || isUntrustedServer(upstreamError);
  const hint = inner.upstreamStatus || isFinal ? "" : httpsProxyHint();
  return {
    ...inner,
    code: isFinal ? permanent : transient,
    stage,
    retryable: !isFinal,
    upstreamError,
    cause: `no AWS credentials from ${source.name}: ${upstreamError}`,
    fix: hasOwnFix ? inner.fix : source.fix + hint,
  };
}
