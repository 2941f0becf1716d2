/** Metrics have this namespace, and the broker function's name as their `service` dimension. */
export const METRIC_NAMESPACE = "D1TokenBroker";

/** Every metric that the broker or a caller publishes, with its unit. The construct's alarms use the same list. */
export const METRIC_UNITS = {
  CacheHits: "Count",
  Exchanges: "Count",
  ExchangeLatency: "Milliseconds",
  Failures: "Count",
  RenewalFailures: "Count",
  ServedAfterFailure: "Count",
  RejectionReports: "Count",
  KeyFallbacks: "Count",
  IdentityFallbacks: "Count",
  SharedCacheFailures: "Count",
  ScheduledRefreshes: "Count",
  TokenSecondsLeft: "Seconds",
  CertificateDaysLeft: "Count",
  Calls: "Count",
  CallFailures: "Count",
  CallLatency: "Milliseconds",
} as const;

export type MetricName = keyof typeof METRIC_UNITS;

/** With fewer days left than this, the certificate's alarm fires and a diagnosis warns. */
export const CERTIFICATE_WARNING_DAYS = 30;
