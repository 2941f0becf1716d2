import { CfnParameter } from "aws-cdk-lib";
import { Template } from "aws-cdk-lib/assertions";
import { Vpc } from "aws-cdk-lib/aws-ec2";
import { Key } from "aws-cdk-lib/aws-kms";
import { AwsSolutionsChecks, PCIDSS321Checks } from "cdk-nag";
import { unzipSync } from "fflate";
import { expect, test } from "vitest";
import { plainTemplate } from "../../../infra/cdk/app/plain-template.js";
import { D1CardKeys, D1LoginKeys, D1ProxyFunction } from "../../../infra/cdk/index.js";
import {
  allow,
  arnOf,
  build,
  caller,
  inCdkJson,
  otherStack,
  REQUIRED,
  resource,
  statements,
  variables,
  warnings,
} from "../../support/cdk.js";
import { temporaryFolder } from "../../support/stack.js";

const CARDS = "GET /banking/v2/issuers/*/cards/*/credentials";
const ALLOW = [CARDS, "POST /_proxy/decrypt", "POST /_proxy/login-token"];
const LOGIN = { audience: "https://d1.test/oidc", scope: "show" };

function connected(props = (_stack) => ({}), brokerProps = undefined) {
  const { app, stack, broker } = build(brokerProps);
  const d1 = new D1ProxyFunction(stack, "D1", { allow: ALLOW, ...props(stack) });
  broker.connect(d1, { metrics: true });
  new D1CardKeys(stack, "CardKeys").connect(d1, { decrypt: true });
  new D1LoginKeys(stack, "LoginKeys", { issuerId: "DemoBank01", ...LOGIN }).connect(d1);
  return { app, stack, broker, d1 };
}

const actions = (list) => list.flatMap(({ Action }) => Action).sort();

test("the function gets the rights and settings of all three, and its caller gets Invoke alone", () => {
  const { stack, d1 } = connected();
  d1.connect(caller(stack));
  expect(statements(stack, "Caller")).toEqual([allow("lambda:InvokeFunction", arnOf("D1Function"))]);
  expect(variables(stack, "Caller")).toEqual({ D1_PROXY_FUNCTION: arnOf("D1Function") });
  expect(actions(statements(stack, "D1Role")).join()).toBe(
    "kms:DeriveSharedSecret,kms:Sign,lambda:InvokeFunction,logs:CreateLogStream,logs:PutLogEvents,secretsmanager:GetSecretValue",
  );
  expect(variables(stack, "D1Function")).toMatchObject({ D1_PROXY_ALLOW: JSON.stringify(ALLOW), D1_METRICS: "true" });
  expect(resource(stack, "D1Function", "AWS::Lambda::EventInvokeConfig").Properties.MaximumRetryAttempts).toBe(0);
  expect(warnings(stack)).toBe("");
});

test("a caller in another stack imports the function, and changes no policy of the first stack", () => {
  const { stack, d1 } = connected();
  const other = otherStack(stack);
  d1.connect(caller(other), { name: "eu" });
  expect(variables(other, "Caller")).toEqual({ D1_PROXY_FUNCTION_EU: { "Fn::ImportValue": expect.any(String) } });
  expect(actions(statements(other, "Caller"))).toEqual(["lambda:InvokeFunction"]);
  expect(stack.dependencies).toEqual([]);
});

test.each([false, true])("cdk-nag's two packs find nothing in it, with a VPC: %s", (inVpc) => {
  const key = (stack) => stack.node.tryFindChild("Key") ?? new Key(stack, "Key", { enableKeyRotation: true });
  const { app, stack } = connected(
    (stack) => ({ storageKey: key(stack), vpc: inVpc ? new Vpc(stack, "Vpc") : undefined }),
    (stack) => ({ storageKey: key(stack) }),
  );
  const findings = [new AwsSolutionsChecks(), new PCIDSS321Checks()].flatMap(
    (pack) => pack.validateScope(app).violations,
  );
  const paths = findings.flatMap(({ ruleName, violatingResources }) =>
    violatingResources.map((one) => `${ruleName} ${one.constructPath}`),
  );
  expect(paths.filter((path) => !path.includes("Test/Vpc"))).toEqual([]);
  expect(paths.length > 0).toBe(inVpc);
  expect(resource(stack, "D1Logs", "AWS::Logs::LogGroup").Properties.KmsKeyId).toEqual(arnOf("Key"));
  expect(actions(statements(stack, "D1RoleDefault"))).toContain("kms:GenerateDataKey");
});

test.each([
  [undefined, "allow is not set"],
  [[], "one or more routes"],
  [Array.from({ length: 90 }, (_, index) => CARDS + index), "4 KB"],
  [["GET /cards/{id}"], "can match no request"],
  [[CARDS, "POST /_proxy/encrypt"], /encrypt", which is not connected. Call keys.connect/],
])("allow: %j fails at synthesis", (list, message) => {
  expect(() => Template.fromStack(connected(() => ({ allow: list })).stack)).toThrow(message);
});

test("a pattern may hold a token, and a key that no route uses gets a warning", () => {
  const { stack } = connected((stack) => ({
    allow: [`GET /issuers/${new CfnParameter(stack, "Issuer").valueAsString}/cards/*`],
  }));
  expect(JSON.stringify(variables(stack, "D1Function").D1_PROXY_ALLOW)).toContain('{"Ref":"Issuer"}');
  expect(warnings(stack)).toMatch(/no route for D1_DECRYPTION_KEYS, D1_LOGIN_KEYS/);
});

test("it serves one identity, and the broker cannot be its caller", () => {
  const { broker, d1 } = connected();
  expect(() => broker.connect(d1, { name: "eu" })).toThrow("another D1ProxyFunction");
  expect(() => d1.connect(broker.function)).toThrow("broker's role");
});

const template = (context) => plainTemplate(inCdkJson({ ...REQUIRED, ...context }), {}, temporaryFolder());

test("the setting adds the function, a second zip and outputs, and connects only what the list needs", () => {
  const keys = { cardKeys: true, loginKeys: LOGIN };
  const built = template({ ...keys, proxyFunction: { allow: ["POST /_proxy/login-token"] } });
  const plain = template({});
  const { Outputs, Resources } = JSON.parse(built.json);
  const [brokerZip, proxyZip] = built.zips.keys();
  expect([...plain.zips.keys()]).toEqual([brokerZip]);
  expect(built.warnings).toEqual([]);
  expect(Buffer.from(unzipSync(built.zips.get(proxyZip))["index.mjs"]).toString()).toContain("D1_PROXY_ALLOW");
  expect(JSON.stringify([Outputs.ProxyFunctionVariables, Outputs.ProxyFunctionPolicy])).toMatch(
    /D1_PROXY_FUNCTION.*lambda:InvokeFunction/,
  );
  const [, policy] = Object.entries(Resources).find(([id]) => id.startsWith("ProxyFunctionRoleDefaultPolicy"));
  expect(actions(policy.Properties.PolicyDocument.Statement).join()).toBe(
    "kms:Sign,logs:CreateLogStream,logs:PutLogEvents",
  );
});

test.each([
  ["decrypt", "cardKeys"],
  ["encrypt", "cardKeys.thalesKeyFile"],
  ["login-token", "loginKeys"],
])("the setting names what /_proxy/%s lacks", (route, setting) => {
  expect(() => template({ proxyFunction: { allow: [`POST /_proxy/${route}`] } })).toThrow(`${setting} is not set`);
});
