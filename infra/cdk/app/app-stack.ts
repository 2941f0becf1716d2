import { type App, CfnOutput, Duration, RemovalPolicy, Stack } from "aws-cdk-lib";
import { LogGroup, RetentionDays } from "aws-cdk-lib/aws-logs";
import { Topic } from "aws-cdk-lib/aws-sns";
import { Construct } from "constructs";
import {
  checkEnvironment,
  checkRenewBeforeSeconds,
  checkRequestEncoding,
  invalidSetting,
} from "../../../lambda/core/settings.js";
import { D1TokenBroker } from "../broker/d1-token-broker.js";
import { createBuiltFunction } from "../shared/built-function.js";
import { createFunctionRole } from "../shared/function-role.js";

function optional(app: App, name: string): string | undefined {
  const value: unknown = app.node.tryGetContext(name);
  return value === undefined || value === "" ? undefined : String(value);
}

function required(app: App, name: string, example: string): string {
  const value = optional(app, name);
  if (value === undefined) throw invalidSetting(`The context value ${name} is missing.`, `Add -c ${name}=${example}.`);
  return value;
}

function flag(app: App, name: string): boolean {
  const value = optional(app, name) ?? "false";
  if (value === "true" || value === "false") return value === "true";
  throw invalidSetting(`The context value ${name} is neither true nor false.`, `Use -c ${name}=true, or leave it out.`);
}

function addExample(stack: Stack, broker: D1TokenBroker): void {
  const scope = new Construct(stack, "Example");
  const logGroup = new LogGroup(scope, "Logs", {
    retention: RetentionDays.ONE_MONTH,
    removalPolicy: RemovalPolicy.DESTROY,
  });
  const role = createFunctionRole(scope, logGroup);
  const caller = createBuiltFunction(scope, "example", {
    role,
    logGroup,
    memorySize: 512,
    timeout: Duration.seconds(25),
  });
  broker.connect(caller, { metrics: flag(stack.node.root as App, "metrics") });
  new CfnOutput(scope, "FunctionName", { value: caller.functionName, description: "The example caller" });
}

/** The stack that `cdk.json` deploys, configured by context values. */
export function createAppStack(app: App): Stack {
  const issuerId = required(app, "issuerId", "<the issuerId or aggregatorId from Thales>");
  const environment = checkEnvironment("environment", required(app, "environment", "sandbox (or production)"));
  const requestEncoding = optional(app, "requestEncoding");
  const renewBefore = optional(app, "renewBeforeSeconds");
  const provisioned = optional(app, "provisionedConcurrency");
  const alarmTopicArn = optional(app, "alarmTopicArn");

  const stack = new Stack(app, optional(app, "stackName") ?? `d1-token-broker-${environment}`);
  const broker = new D1TokenBroker(stack, "Broker", {
    issuerId,
    environment,
    signingKeys: optional(app, "signingKeys")
      ?.split(",")
      .map((id) => ({ id: id.trim() })),
    subject: optional(app, "subject"),
    requestEncoding:
      requestEncoding === undefined ? undefined : checkRequestEncoding("requestEncoding", requestEncoding),
    renewBefore:
      renewBefore === undefined
        ? undefined
        : Duration.seconds(checkRenewBeforeSeconds("renewBeforeSeconds", renewBefore)),
    provisionedConcurrency: provisioned === undefined ? undefined : Number(provisioned),
    sharedCache: flag(app, "sharedCache"),
    dashboard: flag(app, "dashboard"),
    alarmTopic: alarmTopicArn === undefined ? undefined : Topic.fromTopicArn(stack, "AlarmTopic", alarmTopicArn),
  });
  if (flag(app, "example")) addExample(stack, broker);
  return stack;
}
