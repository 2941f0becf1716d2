import { readFileSync } from "node:fs";
import { InvokeCommand, LambdaClient } from "@aws-sdk/client-lambda";
import * as sdk from "@smithy/core/retry";
import { expect, onTestFinished, test, vi } from "vitest";
import { classifyAwsFailure } from "../../../lambda/core/aws/failure.js";
import { awsError } from "../../support/simulation.js";

const classify = (name, status, service = "lambda") => classifyAwsFailure(service, awsError(name, status));

test("whatever the SDK lists as throttling or transient is retryable, whatever its status", () => {
  const source = readFileSync(
    "node_modules/@smithy/core/dist-es/submodules/retry/service-error-classification/constants.js",
    "utf8",
  );
  const names = [...source.matchAll(/"(\w+)"/g)].map(([, name]) => awsError(name));
  const listed = names.filter((error) => sdk.isThrottlingError(error) || sdk.isTransientError(error));
  expect(listed.length).toBeGreaterThan(15);
  expect(listed.filter((error) => !classifyAwsFailure("kms", error).retryable)).toEqual([]);
});

test("of the server faults that the SDK lists for Invoke, only those that pass by themselves are retryable", () => {
  const types = readFileSync("node_modules/@aws-sdk/client-lambda/dist-types/commands/InvokeCommand.d.ts", "utf8");
  const names = [...types.matchAll(/@throws \{@link (\w+)\} \(server fault\)/g)].map(([, name]) => name);
  expect(names.filter((name) => classify(name, 502).retryable)).toEqual([
    "EC2ThrottledException",
    "EC2UnexpectedException",
    "ENINotReadyException",
    "ResourceNotReadyException",
    "ServiceException",
  ]);
  expect(classify("InvalidSubnetIDException", 502)).toMatchObject({
    code: "BROKER_INACCESSIBLE",
    fix: expect.stringContaining("cannot start"),
  });
});

test.each([
  [{ message: "Signature expired: 20260101T000000Z is now earlier than 20260101T001000Z" }, true],
  [{ message: "Signature not yet current: 20260101T001000Z is still later than 20260101T000500Z" }, true],
  [{ $metadata: { httpStatusCode: 403, clockSkewCorrected: true } }, true],
  [{ message: "The request signature we calculated does not match" }, false],
])("InvalidSignatureException with %j is retryable: %s", (fields, retryable) => {
  const error = Object.assign(awsError("InvalidSignatureException"), fields);
  expect(classifyAwsFailure("secretsmanager", error).retryable).toBe(retryable);
});

test.each(["ExpiredTokenException", "UnrecognizedClientException"])("%s gets advice about credentials", (name) => {
  expect(classify(name, 403)).toMatchObject({ retryable: false, fix: expect.stringContaining("credentials") });
});

test("the SDK's own error for a missing region is a wrong setting", async () => {
  vi.stubEnv("AWS_REGION", undefined);
  onTestFinished(() => void vi.unstubAllEnvs());
  const error = await new LambdaClient().send(new InvokeCommand({ FunctionName: "f" })).catch((thrown) => thrown);
  expect(classifyAwsFailure("lambda", error)).toMatchObject({ code: "INVALID_SETTINGS", retryable: false });
});
