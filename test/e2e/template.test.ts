import { join } from "node:path";
import { App } from "aws-cdk-lib";
import { expect, onTestFinished, test } from "vitest";
import { createAppStack } from "../../infra/cdk/app/app-stack.js";
import { lambdaInvoker } from "../../lambda/client/credentials/invoke-broker.js";
import { startDynalite } from "../support/dynalite.mjs";
import { startStack, temporaryFolder } from "../support/stack.js";

test("broker and example run with the assets and settings in the synthesized template", async () => {
  const { lambda, emulator, signingKey, secret, servers, d1, entries } = await startStack({ jsonOnly: true });
  const table = await startDynalite();
  onTestFinished(table.close);
  const context = {
    issuerId: "DemoBank01",
    environment: "sandbox",
    subject: 'audit "1"',
    requestEncoding: "json",
    example: true,
    metrics: true,
    sharedCache: true,
  };
  const app = new App({ outdir: temporaryFolder(), context });
  const { artifactId } = createAppStack(app);
  const assembly = app.synth();
  const resources = assembly.getStackArtifact(artifactId).template.Resources;

  // What CloudFormation would do, with the emulator's resources.
  function resolve(value) {
    if (typeof value === "string") return value;
    if (value["Fn::Join"]) return value["Fn::Join"][1].map(resolve).join(value["Fn::Join"][0]);
    const [id, attribute = "Ref"] = value["Fn::GetAtt"] ?? [value.Ref];
    return {
      "AWS::KMS::Key": { Ref: signingKey.keyId, Arn: signingKey.keyArn },
      "AWS::SecretsManager::Secret": { Ref: secret.arn },
      "AWS::DynamoDB::Table": { Ref: table.name },
      "AWS::Lambda::Function": { Ref: id, Arn: `arn:aws:lambda:eu-west-1:123456789012:function:${id}` },
    }[resources[id].Type][attribute];
  }
  const ofType = (type) => Object.entries(resources).filter(([, resource]) => resource.Type === type);
  const [broker, example] = ofType("AWS::Lambda::Function").map(([name, { Properties }]) => {
    const variables = Object.fromEntries(
      Object.entries(Properties.Environment.Variables).map(([key, value]) => [key, resolve(value)]),
    );
    lambda.createFunction({
      name,
      directory: join(assembly.directory, `asset.${Properties.Code.S3Key.replace(".zip", "")}`),
      handler: Properties.Handler,
      timeoutMs: Properties.Timeout * 1000,
      variables: {
        ...variables,
        D1_BASE_URL: servers.d1Origin,
        AWS_ENDPOINT_URL_DYNAMODB: table.variables.AWS_ENDPOINT_URL_DYNAMODB,
      },
    });
    return (event) => lambdaInvoker(emulator.clientOptions.lambda, name)(event, AbortSignal.timeout(30_000));
  });

  const [[, schedule]] = ofType("AWS::Scheduler::Schedule");
  expect((await broker(JSON.parse(schedule.Properties.Target.Input))).renewed).toBe(true);
  expect(d1.authorization.lastAssertion.claims.sub).toBe('audit "1"');
  expect(await example({ issuerId: "DemoBank01", cardId: "card-1" })).toEqual({ status: 200, state: "ACTIVE" });
  expect(emulator.counts.exchanges).toBe(1);

  expect(entries().filter((entry) => entry.SharedCacheFailures)).toEqual([]);
});
