import { AlarmStatusWidget, Dashboard, GraphWidget, MathExpression } from "aws-cdk-lib/aws-cloudwatch";
import type { IFunction } from "aws-cdk-lib/aws-lambda";
import type { Construct } from "constructs";
import { METRIC_NAMESPACE, type MetricName } from "../../../lambda/core/metric-names.js";
import type { D1TokenBrokerAlarms } from "./alarms.js";
import { brokerMetric } from "./metrics.js";

export function createDashboard(scope: Construct, broker: IFunction, alarms: D1TokenBrokerAlarms): void {
  const graph = (title: string, ...names: MetricName[]) =>
    new GraphWidget({ title, width: 8, left: names.map((name) => brokerMetric(broker, name)) });
  const byCode = `SEARCH('{${METRIC_NAMESPACE},code,service} service="${broker.functionName}"', 'Sum')`;
  new Dashboard(scope, "Dashboard", {
    widgets: [
      [new AlarmStatusWidget({ alarms: Object.values(alarms), width: 24, height: 2 })],
      [
        graph("Traffic", "CacheHits", "Exchanges", "ScheduledRefreshes", "RejectionReports"),
        graph("Exchange latency", "ExchangeLatency"),
        graph("Token life left", "TokenSecondsLeft"),
      ],
      [
        new GraphWidget({
          title: "Failures by code",
          width: 8,
          left: [new MathExpression({ expression: byCode, label: "" })],
        }),
        graph("Running degraded", "ServedAfterFailure", "KeyFallbacks", "IdentityFallbacks", "SharedCacheFailures"),
        graph("Certificate days left", "CertificateDaysLeft"),
      ],
    ],
  });
}
