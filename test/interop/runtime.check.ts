import { copyFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { describe, expect, test } from "vitest";
import { failure, startStack, temporaryFolder, times } from "../support/stack.js";
import { startRuntime, TRACE_ID } from "./support/runtime-api.js";

const MULTI = { AWS_LAMBDA_MAX_CONCURRENCY: "3", AWS_LAMBDA_NODEJS_WORKER_COUNT: "3" };
const JSON_LOGS = { AWS_LAMBDA_LOG_FORMAT: "JSON" };

function oneFile() {
  const folder = temporaryFolder();
  copyFileSync("dist/broker/index.cjs", join(folder, "index.cjs"));
  return folder;
}

describe.each([
  ["ordinary, text logs", {}],
  ["ordinary, JSON logs", JSON_LOGS],
  ["multi-concurrency, text logs", MULTI],
  ["multi-concurrency, JSON logs", { ...MULTI, ...JSON_LOGS }],
])("under aws-lambda-ric: %s", (_, mode) => {
  async function start(directory = resolve("dist/broker")) {
    const stack = await startStack({ sharedCache: true });
    const variables = { ...stack.broker.configuration.variables, ...stack.platformVariables, ...mode };
    const runtime = await startRuntime(directory, variables);
    stack.broker.invoke = runtime.invoke;
    return { ...stack, runtime };
  }

  test.each([
    ["the split bundle", () => undefined],
    ["index.cjs", oneFile],
  ])("%s gives tokens, diagnoses, and logs what CloudWatch can read", async (_, directory) => {
    const { invoke, emulator, runtime } = await start(directory());
    const tokens = await Promise.all(times(6, () => invoke()));
    expect(new Set(tokens.map(({ accessToken }) => accessToken)).size).toBe(1);
    expect(emulator.counts.exchanges).toBe(1);
    expect((await invoke({ action: "diagnose" })).ok).toBe(true);

    await expect.poll(() => runtime.output).toMatch(/"diagnosed".*\n/);
    const entries = runtime.output
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));
    expect(entries).toContainEqual(expect.objectContaining({ message: "token renewed" }));
    expect(entries).toContainEqual(expect.objectContaining({ _aws: expect.anything(), Exchanges: 1 }));
    expect(runtime.output).not.toMatch(new RegExp(`${tokens[0].accessToken}|SharedCacheFailures`));
  });

  test("an error reaches the client whole", async () => {
    const { client, signingKey } = await start();
    signingKey.state = "Disabled";
    expect(await failure(client().getToken({ correlationId: "c-1" }))).toMatchObject({
      code: "SIGNING_KEY_UNUSABLE",
      upstreamError: "DisabledException",
      correlationId: "c-1",
    });
  });

  test.each([
    ["the short path", {}, /^d1-token-broker$/],
    ["the SDK", { AWS_USE_FIPS_ENDPOINT: "false" }, /aws-sdk-js/],
  ])("the example calls D1 by %s, and passes its trace on", async (_, variables, agent) => {
    const { callerVariables, platformVariables, lambda } = await start();
    const seen = [];
    const respond = lambda.respond.bind(lambda);
    lambda.respond = (request) => seen.push(request.message.headers) && respond(request);
    const example = await startRuntime(resolve("dist/example"), {
      ...callerVariables,
      ...platformVariables,
      ...mode,
      ...variables,
    });
    expect((await example.invoke('{"issuerId":"DemoBank01","cardId":"1"}')).payload).toBe(
      '{"status":200,"state":"ACTIVE"}',
    );
    expect(seen[0]).toMatchObject({ "x-amzn-trace-id": TRACE_ID, "user-agent": expect.stringMatching(agent) });
  });
});
