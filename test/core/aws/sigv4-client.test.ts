import { createServer } from "node:http";
import { DescribeKeyCommand, KMSClient } from "@aws-sdk/client-kms";
import { InvokeCommand, LambdaClient } from "@aws-sdk/client-lambda";
import { GetSecretValueCommand, SecretsManagerClient } from "@aws-sdk/client-secrets-manager";
import { SignatureV4 } from "@smithy/signature-v4";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { awsError } from "../../../infra/emulator/shared/faults.js";
import { json, listen, requestListener } from "../../../infra/emulator/shared/loopback.js";
import { D1Client } from "../../../lambda/client/index.js";
import { classifyAwsFailure } from "../../../lambda/core/aws/failure.js";
import { invokeWith } from "../../../lambda/core/aws/invoke.js";
import { deriveWith, signWith } from "../../../lambda/core/aws/kms.js";
import { sdkOptions } from "../../../lambda/core/aws/sdk-options.js";
import { sigV4Target } from "../../../lambda/core/aws/sigv4-client.js";
import { readSecretWith } from "../../../lambda/core/identity/read-secret.js";
import { startStack } from "../../support/stack.js";

const FUNCTION = "arn:aws:lambda:us-east-2:123456789012:function:broker:$LATEST";
const SECRET = "arn:aws:secretsmanager:eu-west-1:123456789012:secret:d1/mtls+é-AbCdEf";
const KEY = "arn:aws:kms:ap-south-1:123456789012:key/k";
const { signal } = new AbortController();

afterEach(() => void vi.unstubAllEnvs());

function setVariables(variables) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
}

/** Each call, by the SigV4 client and by the SDK. */
const CALLS = {
  kms: (bySdk) => {
    const derive = deriveWith(bySdk && new KMSClient(sdkOptions(KEY)));
    return async () => ({ Payload: await derive(KEY, Buffer.of(0, 251, 255), signal) });
  },
  lambda: (bySdk) =>
    invokeWith(bySdk && new LambdaClient(sdkOptions(FUNCTION))).bind(
      null,
      { FunctionName: FUNCTION, Payload: '{"a":"é"}' },
      signal,
    ),
  secretsmanager: (bySdk) =>
    readSecretWith(bySdk && new SecretsManagerClient(sdkOptions(SECRET))).bind(
      null,
      { SecretId: SECRET, VersionId: "v" },
      signal,
    ),
};
const BOTH = [undefined, true];

async function startRecorder(answer) {
  const requests = [];
  const respond = async (request) => answer(requests.push(request));
  const { port, close } = await listen(createServer(requestListener(respond, Date.now)));
  onTestFinished(close);
  setVariables({
    AWS_ENDPOINT_URL: `http://127.0.0.1:${port}`,
    AWS_LAMBDA_FUNCTION_NAME: "caller",
    AWS_SESSION_TOKEN: "se/ssion+==",
    _X_AMZN_TRACE_ID: "Root=1-a",
  });
  return requests;
}

/** What the SDK's signer makes of a request as it arrived. */
async function signatureBySdk({ message: { headers, url, method }, body }, service) {
  const [, region, names] = /\/\d{8}\/([^/]+)\/.*SignedHeaders=([^,]+)/.exec(headers.authorization);
  const { credentials, sha256 } = new LambdaClient().config;
  const signed = Object.fromEntries(names.split(";").map((name) => [name, headers[name]]));
  const signingDate = new Date(headers["x-amz-date"].replace(/(....)(..)(..)T(..)(..)/, "$1-$2-$3T$4:$5:"));
  const request = { method, path: url, headers: signed, body, query: {} };
  return (await new SignatureV4({ service, region, credentials, sha256 }).sign(request, { signingDate })).headers
    .authorization;
}

test("Sign is the SDK's request too", async () => {
  const requests = await startRecorder(() => json(200, { Signature: "/wA=" }));
  for (const client of [undefined, new KMSClient(sdkOptions(KEY))]) {
    expect([...(await signWith(client)(KEY, Buffer.alloc(32, 251), signal))]).toEqual([255, 0]);
  }
  const [direct, sdk] = requests.map(({ message, body }) => [message.headers["x-amz-target"], JSON.parse(body)]);
  expect(direct).toEqual(sdk);
});

describe.each(Object.keys(CALLS))("%s", (service) => {
  test("the request is the SDK's, signed as the SDK would, and the reply is read the same", async () => {
    const reply = json(
      200,
      { VersionId: "v", SecretBinary: "AP8=", SharedSecret: "/wA=" },
      { "x-amz-function-error": "Unhandled" },
    );
    const requests = await startRecorder(() => reply);
    const results = [];
    for (const bySdk of BOTH) {
      const { Payload, FunctionError, VersionId, SecretBinary } = await CALLS[service](bySdk)();
      results.push([FunctionError, VersionId, [...(Payload ?? SecretBinary)]]);
    }
    const [direct, sdk] = requests.map(({ message: { method, url, headers }, body }) => {
      const kept = Object.entries(headers).filter(
        ([name]) => !/^connection|user-agent|^amz-sdk|^authorization|^x-amz-date/.test(name),
      );
      const scope = /Credential=(\w+)\/\d+([^,]+)/.exec(headers.authorization).slice(1);
      return {
        method,
        url,
        scope,
        headers: Object.fromEntries(kept),
        body: service === "lambda" ? body : JSON.parse(body),
      };
    });
    expect(requests.map(({ message }) => message.headers["user-agent"].split("/")[0])).toEqual([
      "d1-token-broker",
      "aws-sdk-js",
    ]);
    expect(direct).toEqual(sdk);
    expect(results[0]).toEqual(results[1]);
    expect(direct.headers["x-amzn-trace-id"]).toBe("Root=1-a");
    for (const request of requests)
      expect(request.message.headers.authorization).toBe(await signatureBySdk(request, service));
  });

  test("nothing that a tracer may rewrite is signed", async () => {
    const requests = await startRecorder(() => json(200, {}));
    const InvokeStore = { getTraceparent: () => "00-a-b-01", getTracestate: () => "a=b", getBaggage: () => "c=d" };
    vi.stubGlobal("awslambda", { InvokeStore });
    onTestFinished(() => void vi.unstubAllGlobals());
    await CALLS[service]()();
    const { authorization, traceparent, tracestate, baggage } = requests[0].message.headers;
    expect(traceparent).toBe("00-a-b-01");
    expect(tracestate).toBe("a=b");
    expect(baggage).toBe("c=d");
    expect(authorization).not.toMatch(/trace|baggage|user-agent/);
  });

  test.each([
    awsError("AccessDeniedException", "No.", 403),
    awsError("TooManyRequestsException", "Slow.", 429),
    awsError("KMSAccessDeniedException", "No.", 502),
    awsError("InvalidSignatureException", "Signature expired: old"),
    json(400, { __type: "com.amazon.coral.service#ExpiredTokenException", Message: "Old." }),
    json(404, {}, { "x-amzn-errortype": "ResourceNotFoundException:http://internal.test/" }),
    { status: 503 },
    "reset",
  ])("%j gives the SDK's error", async (answer) => {
    await startRecorder(() => answer);
    const failures = [];
    for (const bySdk of BOTH)
      failures.push(await CALLS[service](bySdk)().catch((error) => classifyAwsFailure(service, error)));
    expect(failures[0].code).toBeDefined();
    // The SDK has two names for an error with none.
    const named = failures.map((one) => ({
      ...one,
      upstreamError: one.upstreamError.replace("UnknownError", "Unknown"),
    }));
    expect(named[0]).toEqual(named[1]);
  });

  test.each(["eu-west-1", "us-gov-west-1", "ap-southeast-7", "il-central-1", "mx-central-1"])(
    "the host in %s is the SDK's",
    async (region) => {
      setVariables({ AWS_ENDPOINT_URL: undefined, AWS_REGION: region, AWS_LAMBDA_FUNCTION_NAME: "caller" });
      // The handler replaces the network, so nothing is sent.
      const options = {
        maxAttempts: 1,
        requestHandler: { handle: (request) => Promise.reject(Object.assign(new Error(), { request })) },
      };
      const sending = {
        kms: () => new KMSClient(options).send(new DescribeKeyCommand({ KeyId: "k" })),
        lambda: () => new LambdaClient(options).send(new InvokeCommand({ FunctionName: "f" })),
        secretsmanager: () => new SecretsManagerClient(options).send(new GetSecretValueCommand({ SecretId: "s" })),
      }[service]();
      const { request } = await sending.catch((error) => error);
      setVariables({ AWS_CONFIG_FILE: undefined });
      expect(sigV4Target(service, "name").endpoint.origin).toBe(`${request.protocol}//${request.hostname}`);
    },
  );
});

test.each([
  { AWS_PROFILE: "bank" },
  { AWS_ACCESS_KEY_ID: undefined },
  { AWS_LAMBDA_INITIALIZATION_TYPE: "snap-start" },
  { AWS_USE_FIPS_ENDPOINT: "true" },
  { AWS_USE_DUALSTACK_ENDPOINT: "true" },
  { AWS_IGNORE_CONFIGURED_ENDPOINT_URLS: "true" },
  { AWS_REGION: "cn-north-1" },
  { AWS_REGION: "fips-us-east-1" },
  { AWS_REGION: undefined },
  { AWS_ENDPOINT_URL_LAMBDA: "http://127.0.0.1:1/base" },
  { AWS_ENDPOINT_URL: undefined, AWS_CONFIG_FILE: undefined },
])("%o is left to the SDK", (variables) => {
  expect(sigV4Target("lambda", "name")).toBeDefined();
  setVariables(variables);
  expect(sigV4Target("lambda", "name")).toBeUndefined();
});

test.each([
  [{ errorName: "TooManyRequestsException", status: 429 }, 3],
  [{ errorName: "AccessDeniedException", status: 403 }, 1],
])("%j gets as many attempts as the SDK's own retries make: %i", async (fault, attempts) => {
  const requests = await startRecorder(() => awsError(fault.errorName, "No.", fault.status));
  await new D1Client({ functionName: "f" }).getToken().catch(() => {});
  const direct = requests.splice(0).length;
  await new LambdaClient().send(new InvokeCommand({ FunctionName: "f" })).catch(() => {});
  expect(direct).toEqual(attempts);
  expect(requests.length).toEqual(attempts);
});

test("keys in two regions each get an SDK client of their own region", async () => {
  const requests = await startRecorder(() => json(200, {}));
  setVariables({ AWS_LAMBDA_INITIALIZATION_TYPE: "snap-start" });
  const sign = signWith(undefined);
  for (const region of ["ap-south-1", "us-east-2"])
    await sign(KEY.replace("ap-south-1", region), Buffer.alloc(32), signal);
  expect(requests.map(({ message }) => message.headers.authorization.split("/")[2])).toEqual([
    "ap-south-1",
    "us-east-2",
  ]);
});

describe("warmUp", () => {
  async function start() {
    const stack = await startStack();
    setVariables(stack.emulator.env);
    const d1 = new D1Client();
    onTestFinished(() => d1.close());
    return { ...stack, d1 };
  }

  test("leaves the first call nothing to fetch", async () => {
    const { d1, emulator, cardPath, servers } = await start();
    expect(await d1.warmUp()).toBe(true);
    expect(d1.origin).toEqual(servers.d1Origin);
    const { counts } = emulator;
    expect((await d1.fetch(cardPath)).status).toBe(200);
    expect(emulator.counts).toEqual({ ...counts, apiCalls: 1 });
  });

  test.each([
    ["lambda", { hang: true }],
    ["secretsManager", { status: 500 }],
  ])("does not throw when %s fails with %j, and the first call still works", async (target, fault) => {
    const { d1, emulator, cardPath, invoke } = await start();
    await invoke();
    emulator.injectFault(target, fault);
    expect(await d1.warmUp({ timeoutMs: 800 })).toBe(false);
    emulator.clearFaults();
    expect((await d1.fetch(cardPath)).status).toBe(200);
  });

  test("throws for a missing setting, which does not pass", async () => {
    await expect(new D1Client({ functionName: "f" }).warmUp()).rejects.toThrow("D1_ENVIRONMENT is not set");
  });
});

// Last, because the correction lasts for the process.
test("a clock that AWS says is wrong is corrected for the next attempt, as the SDK does", async () => {
  const date = new Date(Date.now() + 3_600_000);
  const skewed = awsError("InvalidSignatureException", "Signature expired: old");
  const requests = await startRecorder(() => ({ ...skewed, headers: { ...skewed.headers, date: date.toUTCString() } }));
  for (const call of BOTH.map(CALLS.lambda)) for (const _ of [1, 2]) await call().catch(() => {});
  const aheadByHours = requests.map(({ message }) => {
    const signedAtMs = Date.parse(message.headers["x-amz-date"].replace(/(....)(..)(..)T(..)(..)/, "$1-$2-$3T$4:$5:"));
    return Math.abs(Math.round((signedAtMs - Date.now()) / 3_600_000));
  });
  expect(aheadByHours).toEqual([0, 1, 0, 1]);
});
