import { describe, expect, test } from "vitest";
import { CertificateAuthority } from "../../infra/emulator/d1/certificate-authority.js";
import { startProxy } from "../support/proxy.js";
import { refuseCertificate } from "../support/refusals.js";
import { failure, keysSetting, MINUTE, startStack, times } from "../support/stack.js";
import { BEFORE_IDLE_TIMEOUT } from "../support/timing.js";

test.each([
  ["kms", { hang: true }],
  ["kms", { errorName: "ThrottlingException" }],
  ["kms", { errorName: "KeyUnavailableException" }],
  ["kms", { errorName: "InvalidSignatureException", body: "Signature expired: too early" }],
  ["secretsManager", { errorName: "InvalidSignatureException", body: "Signature expired: too early" }],
  ["secretsManager", { hang: true }],
  ["secretsManager", { reset: true }],
  ["d1Token", { hang: true }],
  ["d1Token", { reset: true }],
  ["d1Token", { status: 429, headers: { "retry-after": "1" } }],
])("%s failing once with %j is survived within the invocation", async (target, fault) => {
  const { invoke, emulator } = await startStack();
  emulator.injectFault(target, { ...fault, times: 1 });
  expect((await invoke()).tokenType).toBe("Bearer");
});

test("a lasting 503 gets three attempts, each with a new assertion", async () => {
  const { invoke, emulator, metric } = await startStack();
  const bodies = [];
  emulator.injectFault("d1Token", { status: 503, body: (request) => String(bodies.push(request)) });
  const error = await failure(invoke({ correlationId: "c-1" }));
  expect(error).toMatchObject({
    code: "D1_UNAVAILABLE",
    retryable: true,
    stage: "exchange",
    upstreamStatus: 503,
    correlationId: "c-1",
  });
  expect(bodies.length).toBe(3);
  expect(new Set(bodies).size).toBe(3);
  expect(emulator.counts.secretReads).toBe(1);
  expect(metric("RenewalFailures", "D1_UNAVAILABLE")).toEqual([1]);
});

test("the SDK adds no retries of its own", async () => {
  const { invoke, emulator } = await startStack();
  let requests = 0;
  emulator.injectFault("kms", { status: 500, body: () => `{"n":${++requests}}` });
  expect((await failure(invoke())).code).toBe("SIGNING_UNAVAILABLE");
  expect(requests).toBe(3);
});

test.each([
  ["kms", "DisabledException", "SIGNING_KEY_UNUSABLE"],
  ["kms", "KMSInvalidStateException", "SIGNING_KEY_UNUSABLE"],
  ["kms", "AccessDeniedException", "SIGNING_KEY_UNUSABLE"],
  ["secretsManager", "AccessDeniedException", "SECRET_INACCESSIBLE"],
  ["secretsManager", "ResourceNotFoundException", "IDENTITY_MISSING"],
])("%s's %s is not retried", async (target, errorName, code) => {
  const { invoke, emulator } = await startStack();
  emulator.injectFault(target, { errorName, times: 1 });
  expect(await failure(invoke())).toMatchObject({ code, retryable: false, upstreamError: errorName });
});

test("D1 hanging for good gets an answer before Lambda's timeout, and the cached token survives", async () => {
  const { invoke, emulator, redeploy, servers } = await startStack();
  await redeploy({}, { timeoutMs: 3000 });
  const token = await invoke();
  emulator.injectFault("d1Token", { hang: true });
  emulator.advanceTime(11 * MINUTE);
  expect(await failure(invoke({ action: "refresh" }))).toMatchObject({ code: "TIMEOUT", stage: "exchange" });
  expect(await invoke()).toEqual(token);
  expect(emulator.counts.coldStarts).toBe(1);
  await expect.poll(() => servers.d1Listener.sockets.size, BEFORE_IDLE_TIMEOUT).toBe(0);
});

test("50 callers during a refusal make one signature, and service then resumes by itself", async () => {
  const { invoke, emulator } = await startStack();
  const end = emulator.injectFault("d1Token", { status: 400, headers: { "retry-after": "60" } });
  for (const _ of times(50, String)) expect((await failure(invoke())).code).toBe("D1_REFUSED");
  expect(emulator.counts.signatures).toBe(1);
  end();
  emulator.advanceTime(MINUTE);
  expect((await invoke()).tokenType).toBe("Bearer");
});

test.each([
  ["HTML", { status: 200, body: "<html>Log in</html>" }, "not a JSON object"],
  [
    "a reply over 64 KiB",
    { status: 200, body: JSON.stringify({ access_token: "x".repeat(70_000) }) },
    "more than 64 KiB",
  ],
  ["a redirect", { status: 307, headers: { location: "/banking/elsewhere" } }, "not followed"],
])("%s fails the refresh and leaves the cached token alone", async (_, fault, cause) => {
  const { invoke, emulator, metric } = await startStack();
  const token = await invoke();
  emulator.injectFault("d1Token", fault);
  emulator.advanceTime(14.25 * MINUTE);
  expect(await failure(invoke({ action: "refresh" }))).toMatchObject({
    code: "D1_BAD_REPLY",
    reason: expect.stringContaining(cause),
  });
  expect(await invoke()).toEqual(token);
  expect(metric("ServedAfterFailure")).toEqual([1]);
  expect(emulator.counts.apiCalls).toBe(0);
});

describe("TLS", () => {
  test("a refused client certificate is named, with its subject and expiry", async () => {
    const { invoke, storeCertificate, secret } = await startStack();
    secret.stages.clear();
    await storeCertificate("Stranger", { ca: await CertificateAuthority.create("Another CA") });
    const error = await failure(invoke());
    expect(error.stage).toBe("connect");
    expect(error.reason).toMatch(/client certificate "CN=Stranger" \(expires 20\d\d-/);
  });

  test.each([
    ["nginx", "CLIENT_CERTIFICATE_REFUSED", 1, /refuses the client certificate "CN=DemoBank01"/],
    ["403", "D1_REFUSED", 2, /client certificate "CN=DemoBank01".* or the assertion with kid/],
  ])("a refusal by %s is %s after %i keys", async (how, code, signatures, reason) => {
    const stack = await startStack();
    await stack.redeploy(keysSetting({ one: stack.signingKey, two: stack.kms.createKey() }));
    refuseCertificate(stack, "DemoBank01", how);
    expect(await failure(stack.invoke())).toMatchObject({ code, reason: expect.stringMatching(reason) });
    expect(stack.emulator.counts.signatures).toBe(signatures);
  });

  test("serverCa adds to NODE_EXTRA_CA_CERTS", async () => {
    const { invoke, secret, servers, redeploy } = await startStack();
    const fields = JSON.parse([...secret.versions.values()][0]);
    secret.stages.clear();
    secret.put(JSON.stringify({ ...fields, serverCa: (await CertificateAuthority.create("Other")).certificate }));
    await redeploy({ NODE_EXTRA_CA_CERTS: servers.serverCaFile });
    expect((await invoke()).tokenType).toBe("Bearer");
  });

  test("a server CA given as ca is not trusted, and NODE_TLS_REJECT_UNAUTHORIZED changes nothing", async () => {
    const { invoke, secret, emulator } = await startStack({ brokerVariables: { NODE_TLS_REJECT_UNAUTHORIZED: "0" } });
    const { serverCa, ...fields } = JSON.parse([...secret.versions.values()][0]);
    secret.stages.clear();
    secret.put(JSON.stringify({ ...fields, ca: serverCa }));
    expect(await failure(invoke())).toMatchObject({ code: "SERVER_CERTIFICATE_UNTRUSTED", retryable: false });
    expect(emulator.counts.exchanges).toBe(0);
  });
});

describe("HTTPS_PROXY", () => {
  test("carries broker and client to D1 with the certificate, unless NO_PROXY names it", async () => {
    const { invoke, redeploy, client, cardPath, servers, emulator } = await startStack();
    const proxy = await startProxy(servers.d1Listener.port);
    const env = { HTTPS_PROXY: proxy.url.replace("//", "//user:p%40ss@") };
    await redeploy(env);
    expect((await client({ env }).fetch(cardPath)).status).toBe(200);
    const tunnel = { target: new URL(servers.d1Origin).host, authorization: `Basic ${btoa("user:p@ss")}` };
    expect(proxy.tunnels).toEqual([tunnel, tunnel]);
    expect(emulator.requests[0].headers["proxy-authorization"]).toBeUndefined();

    const direct = { ...env, NO_PROXY: "example.test, 127.0.0.1" };
    await redeploy(direct);
    await invoke();
    expect((await client({ env: direct }).fetch(cardPath)).status).toBe(200);
    expect(proxy.tunnels).toHaveLength(2);
  });

  test("a proxy that refuses is named, and one that hangs is hung up on", async () => {
    const { client, cardPath, servers } = await startStack();
    const proxy = await startProxy(servers.d1Listener.port);
    const env = { HTTPS_PROXY: proxy.url };
    proxy.answer = 407;
    expect(await failure(client({ env }).fetch(cardPath))).toMatchObject({
      reason: expect.stringContaining("proxy answered 407"),
      retryable: true,
    });
    proxy.answer = "hang";
    const d1 = client({ env, requestTimeoutMs: 1000 });
    expect(await failure(d1.fetch(cardPath))).toMatchObject({ code: "TIMEOUT", retryable: true });
    await expect.poll(() => proxy.sockets.size, BEFORE_IDLE_TIMEOUT).toBe(0);
  });
});
