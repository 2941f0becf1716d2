import { type Duration, Stack } from "aws-cdk-lib";
import { PolicyStatement, Role, ServicePrincipal } from "aws-cdk-lib/aws-iam";
import { CfnSchedule, ScheduleExpression } from "aws-cdk-lib/aws-scheduler";
import type { Construct } from "constructs";
import type { InvokeTarget } from "./invoke-target.js";

/** The L2 target would also grant Invoke on every version and alias, so the schedule and its role are made here. */
export function createRefreshSchedule(scope: Construct, target: InvokeTarget, interval: Duration): void {
  const stack = Stack.of(scope);
  const group = stack.formatArn({ service: "scheduler", resource: "schedule-group", resourceName: "default" });
  const conditions = { StringEquals: { "aws:SourceAccount": stack.account, "aws:SourceArn": group } };
  const role = new Role(scope, "ScheduleRole", {
    assumedBy: new ServicePrincipal("scheduler.amazonaws.com", { conditions }),
  });
  role.addToPolicy(new PolicyStatement({ actions: ["lambda:InvokeFunction"], resources: [target.arn] }));

  const schedule = new CfnSchedule(scope, "Schedule", {
    description: "Renews the Thales D1 token before it expires",
    scheduleExpression: ScheduleExpression.rate(interval).expressionString,
    flexibleTimeWindow: { mode: "OFF" },
    target: {
      arn: target.arn,
      roleArn: role.roleArn,
      input: JSON.stringify({ action: "refresh" }),
      // The next scheduled run retries anyway, and queued events would only arrive as a burst.
      retryPolicy: { maximumRetryAttempts: 2, maximumEventAgeInSeconds: 60 },
    },
  });
  schedule.node.addDependency(role);
}
