import { Aspects } from "aws-cdk-lib";
import * as ecs from "aws-cdk-lib/aws-ecs";
import { ManagedPolicy, PolicyStatement, Role, ServicePrincipal } from "aws-cdk-lib/aws-iam";
import { Key } from "aws-cdk-lib/aws-kms";
import { CfnFunction } from "aws-cdk-lib/aws-lambda";
import { LogGroup } from "aws-cdk-lib/aws-logs";
import { Secret } from "aws-cdk-lib/aws-secretsmanager";
import { expect, test } from "vitest";
import { D1Proxy } from "../../../infra/cdk/index.js";
import { build, caller, warnings } from "../../support/cdk.js";

const image = ecs.ContainerImage.fromRegistry("cards");
const container = (stack, logging) =>
  new ecs.FargateTaskDefinition(stack, "Task").addContainer("Cards", { image, logging });
function proxy(stack, logging) {
  const cards = container(stack);
  return new D1Proxy(stack, "Proxy", { taskDefinition: cards.taskDefinition, callers: [cards], image, logging });
}
const atLevel = (stack, applicationLogLevelV2) => caller(stack, { loggingFormat: "JSON", applicationLogLevelV2 });
const group = (stack, logGroupClass) => new LogGroup(stack, "Logs", { logGroupClass });
const awsLogs = (props) => ecs.LogDrivers.awsLogs({ streamPrefix: "a", ...props });
const fireLens = (options) => ecs.LogDrivers.firelens({ options });
function withRouterFile(stack, configFileValue, options) {
  const task = new ecs.FargateTaskDefinition(stack, "Task");
  const cards = task.addContainer("Cards", { image, logging: fireLens(options) });
  const firelensConfig = { type: "fluentbit", options: { configFileType: "file", configFileValue } };
  task.addFirelensLogRouter("Router", { image, firelensConfig });
  return cards;
}
const PARSE_JSON = "/fluent-bit/configs/parse-json.conf";
const TO_CLOUDWATCH = { Name: "cloudwatch_logs", log_key: "log" };
const splunk = (stack) =>
  ecs.LogDrivers.splunk({
    url: "https://splunk.test",
    secretToken: ecs.Secret.fromSecretsManager(new Secret(stack, "S")),
  });
function withRole(stack, grant = (_role) => {}) {
  const role = new Role(stack, "Own", { assumedBy: new ServicePrincipal("lambda.amazonaws.com") });
  grant(role);
  return caller(stack, { role });
}

function warningsFor(make, metrics = true) {
  const { stack, broker } = build();
  broker.connect(make(stack), { metrics });
  return warnings(stack);
}

test.each([
  ["log level is WARN", (stack) => atLevel(stack, "WARN")],
  ["log level is FATAL", (stack) => atLevel(stack, "FATAL")],
  [
    "log level is ERROR",
    (stack) => {
      const fn = caller(stack);
      const loggingConfig = { logFormat: "JSON", applicationLogLevel: "ERROR" };
      Aspects.of(fn).add({
        visit: (node) => CfnFunction.isCfnFunction(node) && Object.assign(node, { loggingConfig }),
      });
      return fn;
    },
  ],
  ["role may not write logs", withRole],
  ["class INFREQUENT_ACCESS", (stack) => caller(stack, { logGroup: group(stack, "INFREQUENT_ACCESS") })],
  ["class INFREQUENT_ACCESS", (stack) => proxy(stack, awsLogs({ logGroup: group(stack, "INFREQUENT_ACCESS") }))],
  ["no log driver", container],
  ["log driver is splunk", (stack) => proxy(stack, splunk(stack))],
  ["FireLens sends its logs to datadog", (stack) => proxy(stack, fireLens({ Name: "datadog" }))],
  ["FireLens sends its logs to splunk", (stack) => proxy(stack, fireLens({ name: "splunk" }))],
  ["FireLens sends its logs to splunk_hec", (stack) => proxy(stack, fireLens({ "@type": "splunk_hec" }))],
  [
    "go to us-east-1",
    (stack) => proxy(stack, fireLens({ Name: "cloudwatch_logs", log_key: "log", region: "us-east-1" })),
  ],
  [
    "log group's key",
    (stack) => caller(stack, { logGroup: new LogGroup(stack, "Logs", { encryptionKey: new Key(stack, "Key") }) }),
  ],
  ["log_key", (stack) => proxy(stack, fireLens({ Name: "cloudwatch_logs" }))],
  ["log_key", (stack) => proxy(stack, fireLens({ Name: "cloudwatch_logs", log_key: "message" }))],
  ["message_keys", (stack) => proxy(stack, fireLens({ "@type": "cloudwatch_logs" }))],
  ["has no output", (stack) => proxy(stack, fireLens())],
  ["parse-json.conf removes", (stack) => withRouterFile(stack, PARSE_JSON, TO_CLOUDWATCH)],
  [
    "class INFREQUENT_ACCESS",
    (stack) => proxy(stack, fireLens({ ...TO_CLOUDWATCH, log_group_class: "infrequent_access" })),
  ],
  [
    "the account 210987654321",
    (stack) => proxy(stack, fireLens({ ...TO_CLOUDWATCH, role_arn: "arn:aws:iam::210987654321:role/logs" })),
  ],
  ["several lines", (stack) => container(stack, awsLogs({ multilinePattern: "^INFO" }))],
  [
    "go to us-east-1",
    (stack) => {
      const logGroup = LogGroup.fromLogGroupArn(stack, "Logs", "arn:aws:logs:us-east-1:123456789012:log-group:a");
      return proxy(stack, awsLogs({ logGroup }));
    },
  ],
])("metrics: true warns that the alarm cannot fire: %s", (cause, make) => {
  expect(warningsFor(make)).toMatch(new RegExp(`CallsFailing.*${cause}`));
  expect(warningsFor(make, false)).toBe("");
});

test.each([
  ["a function's defaults", caller],
  ["the level INFO", (stack) => atLevel(stack, "INFO")],
  ["a Standard log group", (stack) => caller(stack, { logGroup: group(stack, "STANDARD") })],
  ["a role that is granted a log group", (stack) => withRole(stack, (role) => group(stack).grantWrite(role))],
  [
    "a role with a managed policy attached to it",
    (stack) => {
      const statements = [new PolicyStatement({ actions: ["logs:*"], resources: ["*"] })];
      return withRole(stack, (role) => new ManagedPolicy(stack, "Policy", { statements, roles: [role] }));
    },
  ],
  ["an imported role", (stack) => caller(stack, { role: Role.fromRoleName(stack, "Own", "cards") })],
  ["the proxy's defaults", proxy],
  ["FireLens to CloudWatch", (stack) => proxy(stack, fireLens({ Name: "cloudwatch_logs", log_key: "log" }))],
  ["FireLens with its own configuration file", (stack) => withRouterFile(stack, "/bank.conf")],
  ["FireLens that parses JSON", (stack) => withRouterFile(stack, PARSE_JSON, { Name: "cloudwatch_logs" })],
  ["an option in another case", (stack) => proxy(stack, fireLens({ NAME: "cloudwatch_logs", Log_Key: "log" }))],
  ["Fluentd to CloudWatch", (stack) => proxy(stack, fireLens({ "@type": "cloudwatch_logs", message_keys: "log" }))],
])("metrics: true gives no warning with %s", (_, make) => {
  expect(warningsFor(make)).toBe("");
});
