import { createHash, diffieHellman, generateKeyPairSync, verify } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { DynamoDB } from "@aws-sdk/client-dynamodb";
import { KMS } from "@aws-sdk/client-kms";
import { Lambda } from "@aws-sdk/client-lambda";
import { SecretsManager } from "@aws-sdk/client-secrets-manager";
import { expect, onTestFinished, test } from "vitest";
import { startDynalite } from "../support/dynalite.mjs";
import { startStack, temporaryFolder } from "../support/stack.js";

const named = (name) => expect.objectContaining({ name });

test("KMS hashes RAW, takes DIGEST as it is, and fails with KMS's own error names", async () => {
  const { signingKey, servers } = await startStack();
  const kms = new KMS({ endpoint: servers.awsEndpoint });
  const message = Buffer.from("message");
  const digest = createHash("sha256").update(message).digest();
  const sign = (input) =>
    kms.sign({ KeyId: signingKey.keyArn, SigningAlgorithm: "ECDSA_SHA_256", Message: digest, ...input });
  const verifies = async (input) => verify("sha256", message, signingKey.publicKey, (await sign(input)).Signature);

  expect(await verifies({ MessageType: "DIGEST" })).toBe(true);
  expect(await verifies({ Message: message })).toBe(true);
  expect(await verifies({})).toBe(false);
  await expect(sign({ MessageType: "DIGEST", Message: message })).rejects.toEqual(named("ValidationException"));
  await expect(sign({ SigningAlgorithm: "ECDSA_SHA_384" })).rejects.toEqual(named("InvalidKeyUsageException"));
  await expect(sign({ KeyId: "absent" })).rejects.toEqual(named("NotFoundException"));
});

test("KMS derives the raw secret that OpenSSL does, and a key signs or agrees, never both", async () => {
  const { signingKey, cardKey, servers } = await startStack({ cardData: true });
  const kms = new KMS({ endpoint: servers.awsEndpoint });
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const spki = (key) => key.export({ format: "der", type: "spki" });
  const derive = (input) =>
    kms.deriveSharedSecret({
      KeyId: cardKey.keyArn,
      KeyAgreementAlgorithm: "ECDH",
      PublicKey: spki(publicKey),
      ...input,
    });

  expect(Buffer.from((await derive({})).SharedSecret)).toEqual(
    diffieHellman({ privateKey, publicKey: cardKey.publicKey }),
  );
  for (const PublicKey of [
    spki(publicKey).subarray(26),
    spki(generateKeyPairSync("ec", { namedCurve: "P-384" }).publicKey),
  ]) {
    await expect(derive({ PublicKey })).rejects.toEqual(named("ValidationException"));
  }
  await expect(derive({ KeyId: signingKey.keyArn })).rejects.toEqual(named("InvalidKeyUsageException"));
  const signing = kms.sign({ KeyId: cardKey.keyArn, SigningAlgorithm: "ECDSA_SHA_256", Message: Buffer.of(1) });
  await expect(signing).rejects.toEqual(named("InvalidKeyUsageException"));
});

test("the table answers as dynalite does", async () => {
  const { servers, dynamoDb } = await startStack();
  const dynalite = await startDynalite();
  onTestFinished(dynalite.close);
  const TableName = dynamoDb.createTable(dynalite.name);
  const Key = { id: { S: "a" } };
  const put = (revision, ConditionExpression, seen?) => (client) =>
    client.putItem({
      TableName,
      Item: { ...Key, revision: { S: revision } },
      ConditionExpression,
      ExpressionAttributeNames: { "#r": "revision" },
      ExpressionAttributeValues: seen && { ":seen": { S: seen } },
    });
  const get = (changes) => (client) => client.getItem({ TableName, Key, ConsistentRead: true, ...changes });
  const absent = "attribute_not_exists(#r)";
  const same = "#r = :seen";
  const steps = [
    get(),
    put("1", same, "0"),
    put("1", absent),
    put("2", absent),
    put("2", same, "0"),
    put("2", same, "1"),
  ];
  async function play(endpoint) {
    const results = [];
    for (const step of [
      ...steps,
      put("3", absent, "2"),
      get(),
      get({ TableName: "other" }),
      get({ Key: { id: { N: "1" } } }),
    ]) {
      results.push(
        await step(new DynamoDB({ endpoint })).then(
          ({ Item }) => Item,
          ({ name }) => name,
        ),
      );
    }
    return results;
  }
  expect(await play(servers.awsEndpoint)).toEqual(await play(dynalite.variables.AWS_ENDPOINT_URL_DYNAMODB));
});

test("with sharedCache, a cold broker takes the token from the table, unless that fails", async () => {
  const { invoke, emulator } = await startStack({ sharedCache: true });
  const token = await invoke();
  expect(await emulator.recycleBroker().then(invoke)).toEqual(token);
  emulator.injectFault("dynamoDb", { status: 500 });
  expect(await emulator.recycleBroker().then(invoke)).not.toEqual(token);
});

test("Secrets Manager keeps versions and stages", async () => {
  const { servers, secret } = await startStack({ onboarded: false });
  const client = new SecretsManager({ endpoint: servers.awsEndpoint });
  const SecretId = secret.name;
  const get = (VersionStage?) => client.getSecretValue({ SecretId, VersionStage });
  await expect(get()).rejects.toEqual(named("ResourceNotFoundException"));

  const first = await client.putSecretValue({ SecretId, SecretString: "one", VersionStages: ["AWSPENDING"] });
  expect(first.VersionStages.toSorted()).toEqual(["AWSCURRENT", "AWSPENDING"]);
  const second = await client.putSecretValue({ SecretId, SecretBinary: Buffer.from([0, 255]) });
  expect([...(await get()).SecretBinary]).toEqual([0, 255]);
  expect((await get("AWSPREVIOUS")).SecretString).toBe("one");
  await expect(get("AWSPENDING")).rejects.toEqual(named("ResourceNotFoundException"));

  const move = { SecretId, VersionStage: "AWSCURRENT", MoveToVersionId: first.VersionId };
  await expect(client.updateSecretVersionStage(move)).rejects.toEqual(named("InvalidParameterException"));
  await client.updateSecretVersionStage({ ...move, RemoveFromVersionId: second.VersionId });
  expect((await client.describeSecret({ SecretId })).VersionIdsToStages[second.VersionId]).toEqual(["AWSPREVIOUS"]);
  await expect(client.putSecretValue({ SecretId, SecretString: "x".repeat(65_537) })).rejects.toEqual(
    named("ValidationException"),
  );
});

test("Lambda gives each concurrent invocation a process, and reports throws, timeouts and crashes as FunctionError", async () => {
  const { lambda, servers } = await startStack();
  const directory = temporaryFolder();
  writeFileSync(
    join(directory, "index.mjs"),
    `export async function handler({ act, waitMs }) {
      if (act === "throw") throw Object.assign(new RangeError("no"), { extra: 1 });
      if (act === "exit") process.exit(1);
      await new Promise((resolve) => setTimeout(resolve, waitMs));
      return { pid: process.pid, home: process.env.HOME };
    }`,
  );
  lambda.createFunction({ name: "f", directory, handler: "index.handler", timeoutMs: 4000, variables: {} });
  const client = new Lambda({ endpoint: servers.awsEndpoint });
  async function invoke(event) {
    const { StatusCode, FunctionError, Payload } = await client.invoke({
      FunctionName: "f",
      Payload: JSON.stringify(event),
    });
    return { StatusCode, FunctionError, ...JSON.parse(Payload.transformToString()) };
  }

  const pids = (await Promise.all([invoke({ waitMs: 300 }), invoke({ waitMs: 300 })])).map(({ pid }) => pid);
  expect(new Set(pids).size).toBe(2);
  expect(await invoke({})).toEqual({ StatusCode: 200, pid: expect.toBeOneOf(pids) });
  const failed = { StatusCode: 200, FunctionError: "Unhandled" };
  expect(await invoke({ act: "throw" })).toEqual({
    ...failed,
    errorType: "RangeError",
    errorMessage: "no",
    trace: expect.any(Array),
  });
  expect(await invoke({ waitMs: 60_000 })).toMatchObject({ ...failed, errorType: "Sandbox.Timedout" });
  expect(await invoke({ act: "exit" })).toMatchObject({ ...failed, errorType: "Runtime.ExitError" });
  expect(pids).not.toContain((await invoke({})).pid);
});

test("the emulated broker cannot be left pointing at the real D1", async () => {
  const { broker, servers } = await startStack({ brokerVariables: { D1_BASE_URL: "" } });
  expect(broker.configuration.variables.D1_BASE_URL).toBe(servers.d1Origin);
});

test.each([
  ["lambda", { errorName: "TooManyRequestsException" }, 429],
  ["lambda", { errorName: "ResourceNotReadyException" }, 502],
  ["lambda", { errorName: "ServiceException" }, 500],
  ["lambda", { errorName: "TooManyRequestsException", status: 503 }, 503],
  ["kms", { errorName: "ThrottlingException" }, 400],
])("a fault of %s, %j, has the status %i", async (target, fault, httpStatusCode) => {
  const { emulator, servers } = await startStack();
  emulator.injectFault(target, fault);
  const options = { endpoint: servers.awsEndpoint, maxAttempts: 1 };
  const requests = {
    lambda: () => new Lambda(options).invoke({ FunctionName: "d1-token-broker" }),
    kms: () => new KMS(options).getPublicKey({ KeyId: "a" }),
  };
  await expect(requests[target]()).rejects.toMatchObject({ name: fault.errorName, $metadata: { httpStatusCode } });
});
