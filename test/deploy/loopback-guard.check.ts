// The function here is never invoked and its code does nothing, so a broken guard would send nothing anywhere.

import { zipSync } from "fflate";
import { expect, test } from "vitest";
import { startAccount } from "./support/account.js";

const CODE = "exports.handler = async () => {};";
const REFUSAL = /D1_BASE_URL\w* is not loopback/;

const { admin, d1, createRole } = await startAccount();
const role = await createRole("inert");
const LOOPBACK = { D1_ENVIRONMENT: "sandbox", D1_BASE_URL: d1.d1Env.D1_BASE_URL };
const NO_ADDRESS = { D1_ENVIRONMENT: "sandbox" };

admin.write("inert.zip", zipSync({ "index.js": Buffer.from(CODE) }));
const environment = (Variables) => `--environment '${JSON.stringify({ Variables })}'`;
const create = (variables) =>
  admin.attempt(`aws lambda create-function --function-name inert --role ${role.arn} --runtime nodejs24.x \
    --handler index.handler --zip-file fileb://inert.zip ${environment(variables)}`);
const variablesOf = (name) =>
  admin.aws(`lambda get-function-configuration --function-name ${name} --query Environment.Variables`);

test.each([
  ["no address", NO_ADDRESS],
  ["an empty address", { ...LOOPBACK, D1_BASE_URL: "" }],
  ["a host that only starts like loopback", { ...LOOPBACK, D1_BASE_URL: "https://127.0.0.1:1@d1.invalid" }],
  ["a second connection with no address", { ...LOOPBACK, D1_BROKER_FUNCTION_OTHER: "broker" }],
])("Lambda's API refuses a function with %s", async (_, variables) => {
  expect((await create(variables)).stderr).toMatch(REFUSAL);
});

test("Lambda's API takes a loopback address, and refuses an update that removes it", async () => {
  expect((await create(LOOPBACK)).code).toBe(0);
  const update = `aws lambda update-function-configuration --function-name inert ${environment(NO_ADDRESS)}`;
  expect((await admin.attempt(update)).stderr).toMatch(REFUSAL);
  expect(await variablesOf("inert")).toEqual(LOOPBACK);
});

test("CloudFormation, which CDK uses too, refuses on create, update and replacement, by resolved values", async () => {
  async function deploy(verb, stackName, FunctionName, address) {
    const Variables = { ...NO_ADDRESS, D1_BASE_URL: { Ref: "Address" } };
    const code = { Runtime: "nodejs24.x", Handler: "index.handler", Code: { ZipFile: CODE } };
    const Properties = { ...code, FunctionName, Role: role.arn, Environment: { Variables } };
    const template = {
      Parameters: { Address: { Type: "String" } },
      Resources: { Inert: { Type: "AWS::Lambda::Function", Properties } },
    };
    const parameters = [{ ParameterKey: "Address", ParameterValue: address }];
    await admin.aws(
      `cloudformation ${verb}-stack --stack-name ${stackName} --parameters`,
      parameters,
      "--template-body",
      template,
    );
    const events = () =>
      admin.aws(`cloudformation describe-stack-events --stack-name ${stackName} --query StackEvents`);
    await expect
      .poll(async () => (await events())[0], { timeout: 30_000 })
      .toMatchObject({ LogicalResourceId: stackName, ResourceStatus: expect.stringMatching(/COMPLETE$/) });
    return (await events()).filter(
      (event) => event.LogicalResourceId === "Inert" && REFUSAL.test(event.ResourceStatusReason),
    ).length;
  }
  const elsewhere = "https://d1.invalid";
  expect(await deploy("create", "refused", "refused", elsewhere)).toBe(1);
  expect(await deploy("create", "taken", "taken", LOOPBACK.D1_BASE_URL)).toBe(0);
  expect(await deploy("update", "taken", "taken", elsewhere)).toBe(1);
  expect(await deploy("update", "taken", "replaced", elsewhere)).toBe(2);
  expect(await variablesOf("taken")).toEqual(LOOPBACK);
  const names = await admin.aws("lambda list-functions --query Functions[].FunctionName");
  expect(names.filter((name) => name !== "inert")).toEqual(["taken"]);
});
