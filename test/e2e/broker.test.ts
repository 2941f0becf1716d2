import { expect, test } from "vitest";
import { tokenSha256 } from "../../lambda/core/access-token.js";
import { failure, MINUTE, startStack } from "../support/stack.js";
import { BEFORE_IDLE_TIMEOUT } from "../support/timing.js";

test("the built broker gets a token that D1 accepts, with exactly the documented assertion", async () => {
  const { invoke, d1, signingKey, now, secret } = await startStack({ environment: "production" });
  const startSeconds = Math.floor(now() / 1000);
  const token = await invoke({ correlationId: "order-17" });

  expect(token).toEqual({
    accessToken: expect.any(String),
    tokenType: "Bearer",
    expiresAt: expect.stringMatching(/Z$/),
    scope: "d1",
    secretVersionId: secret.stages.get("AWSCURRENT"),
  });
  expect(d1.authorization.accepts(`Bearer ${token.accessToken}`)).toBe(true);
  const { claims, ...rest } = d1.authorization.lastAssertion;
  expect(rest).toEqual({ header: { alg: "ES256", typ: "JWT", kid: signingKey.keyId }, correlationId: "order-17" });
  expect(claims).toEqual({
    iss: "DemoBank01",
    sub: "DemoBank01",
    aud: "https://api.d1.thalescloud.io",
    exp: expect.any(Number),
  });
  expect(claims.exp - 180).toBeGreaterThanOrEqual(startSeconds);
  expect(claims.exp - 180).toBeLessThanOrEqual(now() / 1000);
});

test("a hit makes no network call, the schedule renews, and no connection is left open", async () => {
  const { invoke, emulator, metric, servers } = await startStack();
  const token = await invoke();
  expect(await invoke()).toEqual(token);
  expect(emulator.counts).toMatchObject({ signatures: 1, secretReads: 1, exchanges: 1 });

  emulator.advanceTime(11 * MINUTE);
  const reply = await invoke({ source: "aws.events", "detail-type": "Scheduled Event" });
  expect(reply).toEqual({ renewed: true, expiresAt: (await invoke()).expiresAt });
  expect(emulator.counts).toMatchObject({ signatures: 2, secretReads: 2, exchanges: 2, coldStarts: 1 });
  expect(metric("CacheHits")).toEqual([1, 1]);
  expect(metric("Exchanges")).toEqual([1, 1]);
  expect(metric("ScheduledRefreshes")).toEqual([1]);
  expect(metric("CertificateDaysLeft")).toEqual([364, 364]);
  expect(metric("ExchangeLatency")).toHaveLength(2);
  expect(Math.min(...metric("TokenSecondsLeft"))).toBeGreaterThan(800);
  await expect.poll(() => servers.d1Listener.sockets.size, BEFORE_IDLE_TIMEOUT).toBe(0);
});

test("a subject and JSON encoding reach a D1 that takes JSON only", async () => {
  const { invoke, redeploy, d1 } = await startStack({ jsonOnly: true });
  expect((await failure(invoke())).code).toBe("D1_REFUSED");
  await redeploy({ D1_REQUEST_ENCODING: "json", D1_SUBJECT: "audit name" });
  await invoke();
  expect(d1.authorization.lastAssertion.claims).toMatchObject({ iss: "DemoBank01", sub: "audit name" });
});

test("bad settings and bad events are refused by name before any network call", async () => {
  const { invoke, redeploy, emulator, metric } = await startStack();
  const error = await failure(invoke({ minValiditySeconds: 9000, correlationId: "c-1" }));
  expect(error).toMatchObject({ code: "INVALID_REQUEST", stage: "request", retryable: false, correlationId: "c-1" });
  await redeploy({ D1_ENVIRONMENT: "prod" });
  expect(await failure(invoke())).toMatchObject({
    code: "INVALID_SETTINGS",
    reason: expect.stringContaining("D1_ENVIRONMENT"),
  });
  expect(emulator.counts).toMatchObject({ signatures: 0, secretReads: 0, exchanges: 0 });
  expect(metric("Failures", "INVALID_SETTINGS")).toEqual([1]);
  expect(metric("RenewalFailures")).toEqual([1]);
});

test("logs are JSON, name a token by fingerprint, and hold no token, assertion or key", async () => {
  const { invoke, emulator, entries } = await startStack({ brokerVariables: { POWERTOOLS_LOG_LEVEL: "DEBUG" } });
  const { accessToken } = await invoke();
  await invoke({ action: "diagnose" });
  await failure(invoke({ rejectedTokenSha256: accessToken }));
  emulator.injectFault("d1Token", { status: 400, body: (request) => `cannot use ${request}` });
  emulator.advanceTime(15 * MINUTE);
  expect((await failure(invoke())).reason).toContain("assertion=[removed].[removed].[removed]");

  expect(entries().find(({ message }) => message === "token renewed").token).toBe(
    tokenSha256(accessToken).slice(0, 12),
  );
  expect(emulator.logs.filter((line) => !/^(Invoke Error )?\{/.test(line))).toEqual([]);
  expect(emulator.logs.join("\n")).not.toMatch(new RegExp(`${accessToken}|eyJ|PRIVATE KEY|MIGH`));
});

test("metrics are in CloudWatch's embedded format, under the function's name", async () => {
  const { invoke, entries } = await startStack();
  await invoke();
  const line = entries().find((entry) => entry._aws);
  expect(line.service).toBe("d1-token-broker");
  expect(line._aws.CloudWatchMetrics).toEqual([
    {
      Namespace: "D1TokenBroker",
      Dimensions: [["service"]],
      Metrics: expect.arrayContaining([{ Name: "ExchangeLatency", Unit: "Milliseconds" }]),
    },
  ]);
});
