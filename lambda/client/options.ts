import type { LambdaClient } from "@aws-sdk/client-lambda";
import type { SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { D1_ORIGINS, type D1Environment } from "../core/environments.js";
import { resolveEndpoint } from "../core/network/endpoint.js";
import { checkIdleTimeoutMs, IDLE_TIMEOUT_MS } from "../core/network/idle-timeout.js";
import {
  checkEnvironment,
  checkFlag,
  checkFunctionName,
  checkOrigin,
  checkSecretId,
  checkTimeout,
  checkWholeNumber,
  invalidSetting,
  MAX_PORT,
  MAX_TIMEOUT_MS,
} from "../core/settings/checks.js";
import { clientVariableNames, settingsReader, type Variables } from "../core/settings/variables.js";
import { type CallListener, callMetricsWriter, type D1CallReport } from "./call/call-report.js";

/** Options of a `D1Client`. After `broker.connect(fn)` none is needed. */
export interface D1ClientOptions {
  /** The name given to `connect`, for a function with several brokers. It selects variables with that suffix. */
  readonly name?: string | undefined;
  /**
   * The broker's name or ARN.
   * @default the variable D1_BROKER_FUNCTION
   */
  readonly functionName?: string | undefined;
  /**
   * The name or full ARN of the mTLS secret. Only `fetch` needs it.
   * @default the variable D1_MTLS_SECRET_ID
   */
  readonly secretId?: string | undefined;
  /**
   * Selects D1's origin. Only `fetch` needs it.
   * @default the variable D1_ENVIRONMENT
   */
  readonly environment?: D1Environment | undefined;
  /**
   * An https origin to connect to instead of the environment's.
   * @default the variable D1_BASE_URL
   */
  readonly baseUrl?: string | undefined;
  /**
   * How long to wait for the broker or the secret.
   * @default 12000, which covers a cold start and the broker's own 10 s
   */
  readonly timeoutMs?: number | undefined;
  /**
   * How long one request to D1 may take, from connecting to the last byte.
   * @default 30000
   */
  readonly requestTimeoutMs?: number | undefined;
  /**
   * The time for a whole `fetch`: token, secret, request and any further try. A call can state its own.
   * @default timeoutMs + requestTimeoutMs
   */
  readonly callTimeoutMs?: number | undefined;
  /**
   * The most connections to D1, and so the most calls under way. Further calls queue, within their deadline.
   * @default 128
   */
  readonly maxConnections?: number | undefined;
  /**
   * How long a connection to D1 may be idle and still be reused, up to 300000. Keep it below D1's own idle timeout. If a
   * connection dies without notice within this time, the call that uses it fails as "may have been carried out".
   * @default the variable D1_IDLE_TIMEOUT_MS, or 4000
   */
  readonly idleTimeoutMs?: number | undefined;
  /** Called as each `fetch` ends. It is not awaited, and it cannot fail a call. */
  readonly onCall?: ((report: D1CallReport) => unknown) | undefined;
  /**
   * Writes a line with CloudWatch metrics to standard output for each `fetch`.
   * @default the variable D1_METRICS, or false
   */
  readonly metrics?: boolean | undefined;
  /** @default the ARN's region, with the credentials that the SDK would find */
  readonly lambda?: Pick<LambdaClient, "send"> | undefined;
  /** @default the ARN's region, with the credentials that the SDK would find */
  readonly secretsManager?: Pick<SecretsManagerClient, "send"> | undefined;
  /**
   * The time in epoch milliseconds, for tests that move it.
   * @default Date.now
   */
  readonly now?: (() => number) | undefined;
  /**
   * Where settings, `HTTPS_PROXY` and `NO_PROXY` are read from.
   * @default process.env
   */
  readonly env?: Variables | undefined;
}

function reader(options: D1ClientOptions) {
  return settingsReader(options, clientVariableNames(options.name), "broker.connect(fn)");
}

/** What `getToken` needs. */
export function tokenSettings(options: D1ClientOptions): { functionName: string; timeoutMs: number } {
  return {
    functionName: reader(options).read("functionName", checkFunctionName),
    timeoutMs: checkTimeout("timeoutMs", options.timeoutMs ?? 12_000),
  };
}

/** The listeners that are called after each call. */
export function callListeners(options: D1ClientOptions, functionName: string): CallListener[] {
  const { onCall } = options;
  if (onCall !== undefined && typeof onCall !== "function") {
    throw invalidSetting("onCall is not a function.", "Pass the function itself, or leave it out.");
  }
  const hasMetrics = reader(options).read("metrics", checkFlag, false);
  const listeners: CallListener[] = [];
  if (hasMetrics) listeners.push(callMetricsWriter(functionName));
  if (onCall) listeners.push((report) => onCall(report));
  return listeners;
}

/** What `fetch` needs besides. */
export function apiSettings(options: D1ClientOptions, timeoutMs: number) {
  const { variables, given, read } = reader(options);
  const origin = given("baseUrl") ? read("baseUrl", checkOrigin) : D1_ORIGINS[read("environment", checkEnvironment)];
  const requestTimeoutMs = checkTimeout("requestTimeoutMs", options.requestTimeoutMs ?? 30_000);
  const { callTimeoutMs = Math.min(timeoutMs + requestTimeoutMs, MAX_TIMEOUT_MS) } = options;
  return {
    endpoint: resolveEndpoint(origin, variables),
    secretId: read("secretId", checkSecretId),
    idleTimeoutMs: read<number>("idleTimeoutMs", checkIdleTimeoutMs, IDLE_TIMEOUT_MS.default),
    requestTimeoutMs,
    callTimeoutMs: checkTimeout("callTimeoutMs", callTimeoutMs),
    maxConnections: checkWholeNumber("maxConnections", options.maxConnections ?? 128, 1, MAX_PORT),
  };
}
