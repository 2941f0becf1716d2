// Builds stacks for the tests of the constructs, and reads their templates.
import { App, Stack } from "aws-cdk-lib";
import { Annotations, Match, Template } from "aws-cdk-lib/assertions";
import { Code, Function as LambdaFunction, Runtime } from "aws-cdk-lib/aws-lambda";
import { expect } from "vitest";
import { D1TokenBroker } from "../../infra/cdk/index.js";
import { temporaryFolder } from "./stack.js";

/** The props that every broker needs. */
export const REQUIRED = { issuerId: "DemoBank01", environment: "sandbox" };

/** The account and region of the stack under test. */
export const HERE = { account: "123456789012", region: "eu-west-1" };
export const KEY_ARN = "arn:aws:kms:eu-west-1:123456789012:key/1234";

/** Matches the ARN of the resource whose logical ID starts with `prefix`. */
export const arnOf = (prefix) => ({ "Fn::GetAtt": [expect.stringMatching(new RegExp(`^${prefix}`)), "Arn"] });

/** An IAM statement as a template has it. */
export const allow = (Action, Resource, more = {}) => ({ Effect: "Allow", Action, Resource, ...more });
export const newApp = (context = {}) => new App({ outdir: temporaryFolder(), context });

/** A Lambda function to connect to a construct. */
export const caller = (scope, props = {}, id = "Caller") =>
  new LambdaFunction(scope, id, { runtime: Runtime.NODEJS_24_X, handler: "i.h", code: Code.fromInline("x"), ...props });

/** A second stack of the same app, in the same account and region unless `env` says otherwise. */
export const otherStack = (scope, env = {}, props = {}) =>
  new Stack(scope.node.root, "Other", { env: { ...HERE, ...env }, ...props });

/** A new app with one stack that holds a broker. `props` gets the stack, and gives the broker's other props. */
export function build(props = (_stack) => ({}), stackProps = { env: HERE }) {
  const app = newApp();
  const stack = new Stack(app, "Test", stackProps);
  return { app, stack, broker: new D1TokenBroker(stack, "Broker", { ...REQUIRED, ...props(stack) }) };
}

/** The one resource of a type whose logical ID starts with `prefix`. */
export function resource(stack, prefix, type) {
  const found = Object.entries(Template.fromStack(stack).findResources(type)).filter(([id]) => id.startsWith(prefix));
  expect(found).toHaveLength(1);
  return found[0][1];
}

/** The statements of the IAM policy whose logical ID starts with `prefix`. */
export const statements = (stack, prefix) =>
  resource(stack, prefix, "AWS::IAM::Policy").Properties.PolicyDocument.Statement;

/** The environment variables of the function whose logical ID starts with `prefix`. */
export const variables = (stack, prefix) =>
  resource(stack, prefix, "AWS::Lambda::Function").Properties.Environment.Variables;

/** The construct's own warnings, as one text. */
export const warnings = (stack) =>
  Annotations.fromStack(stack)
    .findWarning("*", Match.stringLikeRegexp("d1-token-broker:"))
    .map(({ entry }) => entry.data)
    .join("\n");

/** A joined value as text, with the partition filled in and any other reference as its JSON. */
export const text = (value) =>
  typeof value === "string"
    ? value
    : value.Ref === "AWS::Partition"
      ? "aws"
      : (value["Fn::Join"]?.[1].map(text).join(value["Fn::Join"][0]) ?? JSON.stringify(value));

/** A function's ARN, and that of its alias. */
export const withAlias = (arn) => [arn, { "Fn::Join": ["", [arn, ":live"]] }];

/** The context files of a project that has only a cdk.json. */
export const inCdkJson = (context, outside = {}) => [{ name: "cdk.json", context, outside }];
