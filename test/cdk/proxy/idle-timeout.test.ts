import { CfnParameter, Duration } from "aws-cdk-lib";
import { ContainerImage, FargateTaskDefinition } from "aws-cdk-lib/aws-ecs";
import { expect, test } from "vitest";
import { createAppStack } from "../../../infra/cdk/app/app-stack.js";
import { D1Proxy, D1ProxyFunction } from "../../../infra/cdk/index.js";
import { build, newApp, REQUIRED, resource, text, variables } from "../../support/cdk.js";

const allow = ["GET /banking/v1/issuers/*/cards/*"];

function functionVariable(makeTimeout) {
  const { stack, broker } = build();
  broker.connect(new D1ProxyFunction(stack, "Proxy", { allow, idleTimeout: makeTimeout(stack) }));
  return variables(stack, "Proxy").D1_IDLE_TIMEOUT_MS;
}

test("idleTimeout reaches the proxy function in milliseconds, also from a parameter", () => {
  const fromParameter = (stack) => Duration.seconds(new CfnParameter(stack, "Idle", { type: "Number" }).valueAsNumber);
  expect(functionVariable(() => undefined)).toBeUndefined();
  expect(functionVariable(() => Duration.seconds(50))).toBe("50000");
  expect(text(functionVariable(fromParameter))).toBe('{"Ref":"Idle"}000');
  expect(() => functionVariable(() => Duration.minutes(6))).toThrow("idleTimeout cannot be 360000");
});

test("idleTimeout reaches the sidecar", () => {
  const { stack } = build();
  const image = ContainerImage.fromRegistry("cards");
  const taskDefinition = new FargateTaskDefinition(stack, "Task");
  const callers = [taskDefinition.addContainer("Cards", { image })];
  new D1Proxy(stack, "Proxy", { taskDefinition, callers, image, idleTimeout: Duration.seconds(50) });
  const [, sidecar] = resource(stack, "Task", "AWS::ECS::TaskDefinition").Properties.ContainerDefinitions;
  expect(sidecar.Environment).toContainEqual({ Name: "D1_IDLE_TIMEOUT_MS", Value: "50000" });
});

test("cdk.json gives it in seconds", () => {
  const stackWith = (idleTimeoutSeconds) =>
    createAppStack(newApp({ ...REQUIRED, proxyFunction: { allow, idleTimeoutSeconds } }));
  expect(variables(stackWith(50), "ProxyFunction").D1_IDLE_TIMEOUT_MS).toBe("50000");
  expect(() => stackWith(50_000)).toThrow("1 to 300 whole seconds");
});
