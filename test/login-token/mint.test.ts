import { inspect } from "node:util";
import fc from "fast-check";
import { decodeJwt, jwtVerify } from "jose";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Kms } from "../../infra/emulator/aws/kms.js";
import { D1LoginTokens } from "../../lambda/login-token/index.js";
import { runCli } from "../support/cli.js";
import { failure, startStack } from "../support/stack.js";

const SETTINGS = { issuerId: "DemoBank01", audience: "https://d1.test/oidc/DemoBank01", scope: "show pay" };
const NOW_SECONDS = 1_800_000_000;
const consumerId = "holder-4711";
const validId = fc.stringMatching(/^[A-Za-z0-9_-]{1,64}$/);

/** Tokens on the emulator's KMS, with no network between. */
function start(options = {}) {
  const kms = new Kms();
  const { keyArn, publicKey } = kms.createKey();
  async function send({ input }) {
    const { Signature } = kms.call("Sign", { ...input, Message: input.Message.toString("base64") });
    return { Signature: Buffer.from(Signature, "base64") };
  }
  const signingKey = { kid: "login", keyArn };
  const now = () => NOW_SECONDS * 1000 + 999;
  const tokens = new D1LoginTokens({ ...SETTINGS, signingKey, kms: { send }, now, env: {}, ...options });
  return { kms, publicKey, tokens };
}

test("jose verifies each token, which has exactly the documented claims and costs one signature", async () => {
  const { tokens, publicKey, kms } = start();
  const ids = new Set();
  const hash = fc.option(
    fc.base64String({ minLength: 4 }).map((text) => text.replace(/[+/]/g, "_")),
    { nil: undefined },
  );
  await fc.assert(
    fc.asyncProperty(validId, hash, async (sub, cbp) => {
      const { token, expiresAt } = await tokens.mint({ consumerId: sub, bindingHash: cbp });
      const { payload, protectedHeader } = await jwtVerify(token, publicKey, {
        currentDate: new Date(NOW_SECONDS * 1000),
      });
      const iat = NOW_SECONDS;
      const exp = NOW_SECONDS + 180;
      const { issuerId: iss, audience: aud, scope } = SETTINGS;
      expect(payload).toEqual({ iss, aud, sub, scope, cbp, iat, exp, jti: expect.any(String) });
      expect(protectedHeader).toEqual({ alg: "ES256", typ: "JWT", kid: "login" });
      expect(Date.parse(expiresAt)).toEqual(exp * 1000);
      ids.add(payload.jti);
    }),
  );
  expect(ids.size).toBe(100);
  expect(kms.signatures).toBe(100);
});

test("no argument adds a claim, a consumer or a scope, and one that is refused costs no signature", async () => {
  const { tokens, kms } = start();
  const joined = (part) =>
    fc.tuple(part, fc.constantFrom(" ", "\n", "\t", ",", "\u00a0", '","sub":"', ""), part).map((all) => all.join(""));
  const word = fc.constantFrom("show", "pay", "admin", "sho", "");
  const argument = fc.record(
    {
      consumerId: fc.oneof({ arbitrary: validId, weight: 4 }, joined(validId), fc.array(validId), fc.anything()),
      scope: fc.oneof(word, joined(word), fc.array(word), fc.anything()),
      bindingHash: fc.oneof(validId, joined(validId), fc.anything()),
      ...Object.fromEntries(["sub", "iss", "aud", "exp", "admin", "toJSON"].map((name) => [name, fc.anything()])),
    },
    { requiredKeys: ["consumerId"] },
  );
  let minted = 0;
  await fc.assert(
    fc.asyncProperty(argument, async (given) => {
      const { token, code } = await tokens.mint(given).catch((error) => error);
      if (!token) return void expect(code).toBe("INVALID_REQUEST");
      minted++;
      const { sub, scope, cbp, jti: _, ...fixed } = decodeJwt(token);
      expect(fixed).toEqual({
        iss: SETTINGS.issuerId,
        aud: SETTINGS.audience,
        iat: NOW_SECONDS,
        exp: NOW_SECONDS + 180,
      });
      expect(sub).toEqual(given.consumerId);
      expect(cbp).toEqual(given.bindingHash ?? undefined);
      expect(sub).toMatch(/^[\w-]{1,64}$/);
      expect(["show", "pay", "show pay"]).toContain(scope);
      expect(scope.split(" ").filter((one) => !(given.scope ?? scope).includes(one))).toEqual([]);
    }),
    { numRuns: 1500 },
  );
  expect(kms.signatures).toEqual(minted);
  expect(minted).toBeGreaterThan(30);
  expect(minted).toBeLessThan(1000);
});

test.each([
  [undefined, "not an object"],
  [{ consumerId: `${consumerId} other` }, "exactly one cardholder"],
  [{ consumerId: `${consumerId}\n` }, "exactly one cardholder"],
  [{ consumerId, scope: "" }, "not a part"],
  [{ consumerId, scopes: "show" }, "misspelt"],
  [{ consumerId, binding_hash: "abc" }, "misspelt"],
  [{ consumerId }, "bindingHash is required"],
])("%j is refused without being quoted", async (given, cause) => {
  const error = await failure(start({ requireBinding: true }).tokens.mint(given));
  expect(error.message).toContain(cause);
  expect(inspect(error)).not.toContain("4711");
});

test.each([
  [{ issuerId: undefined }, "D1_LOGIN_ISSUER_ID is not set"],
  [{ audience: undefined, name: "eu" }, "D1_LOGIN_AUDIENCE_EU is not set"],
  [{ scope: undefined }, "D1_LOGIN_SCOPE is not set"],
  [{ scope: "show  pay" }, "scope cannot be"],
  [{ lifeSeconds: 901 }, "1 to 900"],
  [{ env: { D1_LOGIN_REQUIRE_BINDING: "1" } }, "true or false"],
])("the settings %j are refused", (options, message) => {
  expect(() => start(options)).toThrow(message);
});

describe("on the emulator", () => {
  async function startMinting(options = {}) {
    const stack = await startStack({ loginTokens: true, ...options });
    vi.stubEnv("AWS_ENDPOINT_URL", stack.servers.awsEndpoint);
    onTestFinished(() => void vi.unstubAllEnvs());
    return { ...stack, tokens: new D1LoginTokens({ env: { ...stack.emulator.env, D1_LOGIN_LIFE_SECONDS: "60" } }) };
  }

  test("the SigV4 client, the SDK and the proxy give tokens that it accepts until they end", async () => {
    const { tokens, emulator, signingKey } = await startMinting({ proxy: true });
    const { D1_PROXY_URL, D1_PROXY_TOKEN } = emulator.env;
    const headers = { authorization: `Bearer ${D1_PROXY_TOKEN}` };
    const byProxy = (given) =>
      fetch(`${D1_PROXY_URL}/_proxy/login-token`, { method: "POST", headers, body: JSON.stringify(given) });
    const all = [
      await tokens.mint({ consumerId }),
      await new D1LoginTokens(emulator.loginOptions).mint({ consumerId }),
      await (await byProxy({ consumerId, scope: null })).json(),
    ];
    for (const { token } of all) expect((await emulator.verifyLoginToken(token)).sub).toBe(consumerId);
    expect((await byProxy({ consumerId: `${consumerId} b` })).status).toBe(400);
    const isCall = (line) => line.includes('"route":"login-token"') && !line.includes('"key check ');
    await expect.poll(() => emulator.logs.filter(isCall)).toHaveLength(2);
    expect(emulator.logs.join()).not.toMatch(/4711|eyJ/);

    const { signingKey: own } = emulator.loginOptions;
    for (const wrong of [
      { audience: "a" },
      { scope: "more" },
      { signingKey: { ...own, kid: "k" } },
      { signingKey: { ...own, keyArn: signingKey.keyArn } },
    ]) {
      const { token } = await new D1LoginTokens({ ...emulator.loginOptions, ...wrong }).mint({ consumerId });
      await expect(emulator.verifyLoginToken(token)).rejects.toThrow("is refused");
    }
    emulator.advanceTime(61_000);
    await expect(emulator.verifyLoginToken(all[0].token)).rejects.toThrow('"exp"');
  });

  test("passing failures of KMS are retried, lasting ones are not, and a signal is honoured", async () => {
    const { tokens, emulator } = await startMinting();
    emulator.injectFault("kms", { errorName: "ThrottlingException", times: 3 });
    await tokens.mint({ consumerId });
    emulator.injectFault("kms", { errorName: "AccessDeniedException", times: 1 });
    expect(await failure(tokens.mint({ consumerId }))).toMatchObject({
      code: "SIGNING_KEY_UNUSABLE",
      fix: expect.stringContaining("login.connect"),
    });
    expect((await failure(tokens.mint({ consumerId }, { signal: new AbortController() }))).reason).toContain(
      "AbortSignal",
    );
    emulator.injectFault("kms", { hang: true });
    await expect(tokens.mint({ consumerId }, { signal: AbortSignal.timeout(100) })).rejects.toMatchObject({
      name: "TimeoutError",
    });
  });

  test("the commands print the key, and check a token of their own or of the user's", async () => {
    const { tokens, emulator, login, kms } = await startMinting();
    const cli = (args, input) => runCli(["login-key", ...args], { env: emulator.env, input });
    const pem = login.key.publicKey.export({ format: "pem", type: "spki" });
    expect((await cli(["public-key"])).stdout).toBe(`kid: ${login.key.keyId}\n${pem}`);
    expect(await cli(["check"])).toMatchObject({ code: 0, stdout: expect.stringMatching(/^ok [^\n]*public key\.\n$/) });
    expect((await cli(["check", "--token", "-"], JSON.stringify(await tokens.mint({ consumerId })))).code).toBe(0);
    const wider = await new D1LoginTokens({ ...emulator.loginOptions, scope: "more" }).mint({ consumerId });
    expect((await cli(["check", "--token", "-"], wider.token)).stdout).toContain("scope is not");
    emulator.injectFault("kms", { errorName: "AccessDeniedException", times: 1 });
    expect((await cli(["check"])).stdout).toContain("--token FILE");
    login.key.secretKey = kms.createKey().secretKey;
    expect(await cli(["check"])).toMatchObject({ code: 1, stdout: expect.stringContaining("does not verify") });
    for (const name of ["", "d1-token-broker"]) {
      expect((await cli(["check", "--function", name])).stderr).toContain("your own function");
    }
  });
});

test("the first of the listed keys signs", async () => {
  const { emulator, kms } = await startStack({ loginTokens: true });
  const keys = [emulator.loginOptions.signingKey, { kid: "next", keyArn: kms.createKey().keyArn }];
  const env = { D1_LOGIN_KEYS: JSON.stringify(keys) };
  const { token } = await new D1LoginTokens({ ...emulator.loginOptions, signingKey: undefined, env }).mint({
    consumerId,
  });
  expect((await emulator.verifyLoginToken(token)).sub).toBe(consumerId);
});
