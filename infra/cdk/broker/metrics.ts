import { Metric, type MetricOptions } from "aws-cdk-lib/aws-cloudwatch";
import type { IFunction } from "aws-cdk-lib/aws-lambda";
import type { D1ErrorCode } from "../../../lambda/core/errors.js";
import { METRIC_NAMESPACE, type MetricName } from "../../../lambda/core/metric-names.js";

/** Options of the failure metrics. */
export interface FailureMetricOptions extends MetricOptions {
  /**
   * Counts only failures with this code.
   * @default all failures
   */
  readonly code?: D1ErrorCode | undefined;
}

export function byCode({ code, ...options }: FailureMetricOptions = {}): MetricOptions {
  return code ? { ...options, dimensionsMap: { ...options.dimensionsMap, code } } : options;
}

const STATISTICS: Partial<Record<MetricName, string>> = {
  ExchangeLatency: "p99",
  CallLatency: "p99",
  TokenSecondsLeft: "Minimum",
  CertificateDaysLeft: "Minimum",
};

export function brokerMetric(broker: IFunction, metricName: MetricName, options?: MetricOptions): Metric {
  return new Metric({
    namespace: METRIC_NAMESPACE,
    metricName,
    statistic: STATISTICS[metricName] ?? "Sum",
    ...options,
    dimensionsMap: { service: broker.functionName, ...options?.dimensionsMap },
  }).attachTo(broker);
}
