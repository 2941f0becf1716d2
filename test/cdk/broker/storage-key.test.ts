import { Template } from "aws-cdk-lib/assertions";
import * as ecs from "aws-cdk-lib/aws-ecs";
import { Key, KeySpec, KeyUsage } from "aws-cdk-lib/aws-kms";
import { LogGroup } from "aws-cdk-lib/aws-logs";
import { PCIDSS321Checks } from "cdk-nag";
import { expect, test } from "vitest";
import { D1CardKeys, D1LoginKeys, D1Proxy } from "../../../infra/cdk/index.js";
import {
  allow,
  arnOf,
  build,
  caller,
  KEY_ARN,
  otherStack,
  resource,
  statements,
  text,
  warnings,
} from "../../support/cdk.js";

const LOG_ACTIONS = [
  "Decrypt",
  "DescribeKey",
  "Encrypt",
  "GenerateDataKey",
  "GenerateDataKeyWithoutPlaintext",
  "ReEncryptFrom",
  "ReEncryptTo",
].map((name) => `kms:${name}`);
const withKey = (stack) => ({ storageKey: new Key(stack, "Storage", { enableKeyRotation: true }), sharedCache: true });
const via = (service) => ({ Condition: { StringEquals: { "kms:ViaService": `${service}.eu-west-1.amazonaws.com` } } });

test("the key encrypts secret, logs and table, and each role may use it through that service alone", () => {
  const { stack, broker } = build(withKey);
  const other = otherStack(stack);
  broker.connect(caller(other));
  const properties = (type) => resource(stack, "Broker", type).Properties;
  const key = arnOf("Storage");
  expect(properties("AWS::SecretsManager::Secret").KmsKeyId).toEqual(key);
  expect(properties("AWS::Logs::LogGroup").KmsKeyId).toEqual(key);
  expect(properties("AWS::DynamoDB::Table").SSESpecification.KMSMasterKeyId).toEqual(key);
  expect(statements(stack, "BrokerRole").filter(({ Action }) => Action === "kms:Decrypt")).toEqual([
    allow("kms:Decrypt", key, via("secretsmanager")),
    allow("kms:Decrypt", key, via("dynamodb")),
  ]);
  expect(statements(other, "Caller").at(-1)).toMatchObject({ Action: "kms:Decrypt", ...via("secretsmanager") });
  const logs = resource(stack, "Storage", "AWS::KMS::Key").Properties.KeyPolicy.Statement.at(-1);
  expect(logs.Principal).toEqual({ Service: "logs.eu-west-1.amazonaws.com" });
  expect(logs.Action).toEqual(LOG_ACTIONS);
  expect(text(logs.Condition.ArnLike["kms:EncryptionContext:aws:logs:arn"])).toBe(
    "arn:aws:logs:eu-west-1:123456789012:log-group:*",
  );
});

test("a role that writes to an encrypted log group may use its key, through CloudWatch Logs alone", () => {
  const { stack } = build(withKey);
  const logGroup = new LogGroup(stack, "Logs", { encryptionKey: new Key(stack, "ProxyKey") });
  const taskDefinition = new ecs.FargateTaskDefinition(stack, "Task");
  const image = ecs.ContainerImage.fromRegistry("a");
  const callers = [taskDefinition.addContainer("Cards", { image })];
  const logging = ecs.LogDrivers.awsLogs({ logGroup, streamPrefix: "d1" });
  new D1Proxy(stack, "Proxy", { taskDefinition, image, callers, logging });
  expect(statements(stack, "BrokerRole")).toContainEqual(allow(LOG_ACTIONS, arnOf("Storage"), via("logs")));
  expect(statements(stack, "TaskExecutionRole")).toContainEqual(allow(LOG_ACTIONS, arnOf("ProxyKey"), via("logs")));
});

test("an imported key gets a warning, and one that cannot work is refused", () => {
  expect(warnings(build((stack) => ({ storageKey: Key.fromKeyArn(stack, "K", KEY_ARN) })).stack)).toContain(
    "CloudWatch Logs",
  );
  for (const [message, make] of [
    ["is an alias", (stack) => new Key(stack, "K").addAlias("a")],
    ["is in us-east-1", (stack) => Key.fromKeyArn(stack, "K", KEY_ARN.replace("eu-west", "us-east"))],
    ["symmetric", (stack) => new Key(stack, "K", { keySpec: KeySpec.RSA_2048, keyUsage: KeyUsage.ENCRYPT_DECRYPT })],
  ]) {
    expect(() => build((stack) => ({ storageKey: make(stack) }))).toThrow(message);
  }
});

test("cdk-nag's PCI DSS pack asks for the key, and with it finds nothing in the constructs that is not acknowledged", () => {
  function findings(props) {
    const { app, stack } = build(props);
    new D1CardKeys(stack, "CardKeys");
    new D1LoginKeys(stack, "LoginKeys", { issuerId: "a", audience: "a", scope: "a" });
    const taskDefinition = new ecs.FargateTaskDefinition(stack, "Task");
    const image = ecs.ContainerImage.fromRegistry("a");
    new D1Proxy(stack, "Proxy", { taskDefinition, image, callers: [taskDefinition.addContainer("Cards", { image })] });
    Template.fromStack(stack);
    return new PCIDSS321Checks()
      .validateScope(app)
      .violations.flatMap(({ ruleName, violatingResources }) =>
        violatingResources.map(({ constructPath }) => `${ruleName} ${constructPath}`),
      )
      .filter((finding) => !finding.includes("Test/Task/"));
  }
  expect(findings(() => ({}))).toEqual([
    "PCI.DSS.321-CloudWatchLogGroupEncrypted Test/Broker/Logs/Resource",
    "PCI.DSS.321-SecretsManagerUsingKMSKey Test/Broker/MtlsSecret",
  ]);
  expect(findings((stack) => ({ ...withKey(stack), provisionedConcurrency: 1 }))).toEqual([]);
});
