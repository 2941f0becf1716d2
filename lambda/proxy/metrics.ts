// The proxy counts each request itself, by the answer that its caller got. The classes behind it would miss what fails
// before or after them.
import { brokerService, metricsListener } from "../client/call/call-report.js";
import { metricsWriter, operationCounter } from "../core/metric-lines.js";
import { DECRYPTION_METRICS, MINT_METRICS } from "../core/metric-names.js";
import { checkFlag, metricsService, type Variables } from "../core/settings.js";
import type { LogEntry } from "./proxy-call.js";

export type RequestCounter = (entry: LogEntry) => void;

/** Throws if one of the variables for metrics is wrong. */
export function checkMetricsSettings(env: Variables): void {
  checkFlag("D1_METRICS", env.D1_METRICS || false);
  metricsService(env, "D1_CARD_METRICS");
  metricsService(env, "D1_LOGIN_METRICS");
}

/** Counts a request under the broker's name: as a call, or as one that the proxy itself rejected. */
function brokerCounter(functionName: string): RequestCounter {
  const countCall = metricsListener(functionName);
  const countRejection = metricsWriter(brokerService(functionName), ["ProxyRejections"]);
  return ({ route, method = "", status = 0, d1Status, code, durationMs = 0, sends = 0, correlationId = "" }) => {
    const isRejection = route !== "d1" && status >= 400 && status < 500;
    if (isRejection) countRejection({ ProxyRejections: 1, route, method, status, code, correlationId });
    else countCall({ method, status: code ? undefined : d1Status, code, durationMs, sends, correlationId });
  };
}

/** It never throws, because a request that fails for a wrong setting must be counted too. */
export function requestCounter(env: Variables, transport: "sidecar" | "function"): RequestCounter {
  const functionName = env.D1_METRICS === "true" ? env.D1_BROKER_FUNCTION : undefined;
  const countForBroker = functionName ? brokerCounter(functionName) : undefined;
  const countDecryption = operationCounter(DECRYPTION_METRICS, env.D1_CARD_METRICS);
  const countMint = operationCounter(MINT_METRICS, env.D1_LOGIN_METRICS);
  const byRoute = new Map([
    ["decrypt", countDecryption],
    ["login-token", countMint],
  ]);

  return (entry) => {
    const { route = "", status = 0, code, reason } = entry;
    const failure = code && { code, reason };
    const countOperation = byRoute.get(route);
    if (route === "d1") {
      countForBroker?.(entry);
    } else if (countOperation) {
      countOperation(failure);
      // CallFailures has always had the function's other 5xx failures, and users' alarms rely on that.
      if (transport === "function" && status >= 500) countForBroker?.(entry);
    } else if (status >= 400 && countForBroker) {
      // No metric of its own has this failure, and some alarm must see it.
      countForBroker(entry);
    } else if (status >= 400 && !route) {
      // The request failed before its route was known, and may have been meant for either.
      countDecryption?.(failure);
      countMint?.(failure);
    }
  };
}
