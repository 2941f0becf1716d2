import { Stack } from "aws-cdk-lib";
import { type Alarm, AlarmWidget, GraphWidget } from "aws-cdk-lib/aws-cloudwatch";
import type { ITopic } from "aws-cdk-lib/aws-sns";
import type { Construct } from "constructs";
import type { OperationMetrics } from "../../../lambda/core/metric-names.js";
import { grantAlarmTopic } from "./alarm-topic.js";
import { createRateAlarm, failureRate } from "./rate-alarm.js";
import { type ServiceMetrics, serviceMetrics } from "./service-metrics.js";
import { addRowToDashboards } from "./stack-dashboards.js";

/** The metrics, the alarm and the dashboard row for what callers do with card keys or login keys. */
export class KeyMonitoring {
  /** The `service` dimension. It is plain text, so that a caller in another stack needs no export for it. */
  readonly service: string;
  readonly metric: ServiceMetrics;
  readonly alarmId: string;
  readonly #scope: Construct;
  readonly #names: OperationMetrics;

  constructor(scope: Construct, names: OperationMetrics) {
    this.service = `${Stack.of(scope).stackName}-${names.total}-${scope.node.addr.slice(-8)}`;
    this.metric = serviceMetrics(scope, this.service);
    this.alarmId = `${names.total}Failing`;
    this.#scope = scope;
    this.#names = names;
  }

  createAlarm(description: string, topic: ITopic | undefined): Alarm {
    const total = this.metric(this.#names.total);
    const failures = this.metric(this.#names.failures);
    const label = `${this.#names.total} that fail, %`;
    if (topic) grantAlarmTopic(this.#scope, topic);
    const rate = { description, label, ...failureRate(failures, total) };
    const alarm = createRateAlarm(this.#scope, this.alarmId, rate, topic);
    addRowToDashboards(this.#scope, () => [
      new GraphWidget({ title: `${this.#names.total} (${this.#scope.node.id})`, width: 8, left: [total, failures] }),
      new AlarmWidget({ title: label, width: 8, alarm }),
    ]);
    return alarm;
  }
}
