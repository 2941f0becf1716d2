import { Logger } from "@aws-lambda-powertools/logger";
import { Metrics } from "@aws-lambda-powertools/metrics";
import type { D1ErrorCode } from "../core/errors.js";
import { METRIC_NAMESPACE, METRIC_UNITS, type MetricName } from "../core/metric-names.js";
import type { Call } from "./call.js";

export interface Telemetry {
  log(level: "info" | "warn" | "error", message: string, call: Call, fields: Record<string, unknown>): void;
  /** Records a value, 1 by default. */
  metric(name: MetricName, value?: number): void;
  /** Counts a failure twice: in the total, and under its code. */
  failure(name: "Failures" | "RenewalFailures", code: D1ErrorCode): void;
  /** Writes the recorded metrics as one line, with fields that say which call they came from. */
  flush(fields: Readonly<Record<string, string | undefined>>): void;
}

/** JSON logs and embedded-format metrics on standard output. */
export function powertoolsTelemetry(functionName: string): Telemetry {
  const logger = new Logger({ serviceName: functionName });
  const metrics = new Metrics({ namespace: METRIC_NAMESPACE, serviceName: functionName });
  return {
    log(level, message, { correlationId }, fields) {
      logger[level](message, { correlationId, ...fields });
    },
    metric(name, value = 1) {
      metrics.addMetric(name, METRIC_UNITS[name], value);
    },
    failure(name, code) {
      metrics.addMetric(name, METRIC_UNITS[name], 1);
      metrics.singleMetric().addDimension("code", code).addMetric(name, METRIC_UNITS[name], 1);
    },
    flush(fields) {
      if (!metrics.hasStoredMetrics()) return;
      for (const [name, value] of Object.entries(fields)) if (value) metrics.addMetadata(name, value);
      metrics.publishStoredMetrics();
    },
  };
}
