import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { listen } from "../../infra/emulator/shared/loopback.js";
import { D1CardCipher } from "../../lambda/card-data/index.js";
import { D1LoginTokens } from "../../lambda/login-token/index.js";
import { CLI, runCli } from "../support/cli.js";
import { startStack } from "../support/stack.js";

const pemFile = (...keys) =>
  keys.map(({ keyId, publicKey }) => `kid: ${keyId}\n${publicKey.export({ format: "pem", type: "spki" })}`).join("");
const jwksFile = ({ keyId, publicKey }, use) =>
  JSON.stringify({ keys: [{ ...publicKey.export({ format: "jwk" }), kid: keyId, use }] });
const setting = ({ keyId, keyArn }) => ({ kid: keyId, keyArn });

async function start(options = { cardData: true, loginTokens: true }) {
  const stack = await startStack(options);
  const { emulator } = stack;
  const rehearse = (args, input = "", env = emulator.d1Env) => runCli(["rehearse", ...args], { env, input });
  return {
    ...stack,
    rehearse,
    register: (file, ...flags) => rehearse(["register-key", "-", ...flags], file),
    newCardKey: () => stack.kms.createKey("ECC_NIST_P256", "KEY_AGREEMENT"),
    async cvvDecryptedWith(key) {
      const response = await stack.client().fetch("/banking/v2/issuers/DemoBank01/cards/card-1/credentials");
      const cipher = new D1CardCipher({ ...emulator.cipherOptions, decryptionKeys: [setting(key)] });
      return (await cipher.decrypt((await response.json()).encryptedData)).cvv;
    },
  };
}

/** Another server where the emulator is expected. */
async function startOtherServer(status, body) {
  const { port, close } = await listen(createServer((_, response) => response.writeHead(status).end(body)));
  onTestFinished(close);
  return `http://127.0.0.1:${port}`;
}

test("D1 encrypts to a registered card key: the last in the file, or one marked for encryption", async () => {
  const { register, rehearse, newCardKey, cvvDecryptedWith, cardKey, d1 } = await start();
  const first = newCardKey();
  const second = newCardKey();
  const third = newCardKey();
  expect((await register(pemFile(first, second), "--use", "card")).stdout).toBe(
    `The emulated D1 now knows the kid ${second.keyId}, and encrypts card data to that key.\n`,
  );
  expect(await cvvDecryptedWith(second)).toMatch(/^\d{3}$/);
  await register(jwksFile(third, "enc"));
  expect(await cvvDecryptedWith(third)).toMatch(/^\d{3}$/);
  await register(pemFile(cardKey));
  expect(await cvvDecryptedWith(cardKey)).toMatch(/^\d{3}$/);
  expect(d1.authorization.publicKeys.size).toBe(1);
  expect((await rehearse(["retire-key", cardKey.keyId])).stderr).toContain("Register another one first");
});

test("D1 accepts a login key's tokens from its registration until it is retired", async () => {
  const { register, rehearse, emulator, kms, login } = await start();
  const key = kms.createKey();
  const logIn = async (signer) => {
    const tokens = new D1LoginTokens({ ...emulator.loginOptions, signingKey: setting(signer) });
    return (await emulator.verifyLoginToken((await tokens.mint({ consumerId: "holder" })).token)).sub;
  };
  expect((await register(pemFile(key))).stderr).toContain("taken for a signing key");
  await expect(logIn(key)).rejects.toThrow("unknown kid");
  await register(pemFile(key), "--use", "login");
  expect(await logIn(key)).toBe("holder");
  expect(await logIn(login.key)).toBe("holder");
  await rehearse(["retire-key", key.keyId]);
  await expect(logIn(key)).rejects.toThrow("unknown kid");
});

test("a key that D1 could not use is refused, with the reason", async () => {
  const { register, newCardKey, kms, d1 } = await start({});
  const refusal = (text) => ({ code: 1, stdout: "", stderr: expect.stringContaining(text) });
  expect(await register(pemFile(newCardKey()), "--use", "card")).toEqual(refusal("--card-data"));
  expect(await register(jwksFile(newCardKey(), "enc"))).toEqual(refusal("--card-data"));
  expect(await register(pemFile(kms.createKey()), "--use", "login")).toEqual(refusal("--login-tokens"));
  expect(await register(jwksFile(newCardKey(), "enc"), "--use", "signing")).toEqual(refusal("holds a card key"));
  expect(await register("a letter")).toEqual(refusal("holds no kid"));
  expect(d1.authorization.publicKeys.size).toBe(1);
  const otherCurve = pemFile(kms.createKey("ECC_SECG_P256K1"));
  expect(await (await start()).register(otherCurve, "--use", "card")).toEqual(refusal("P-256"));
});

test("rehearse finds the emulator by its own variable or else by AWS's, and blames no file for another server", async () => {
  const { rehearse, emulator, signingKey } = await start({});
  const register = (env, ...flags) => rehearse(["register-key", "-", ...flags], pemFile(signingKey), env);
  const otherAws = { AWS_ENDPOINT_URL: await startOtherServer(404, "<Error>NoSuchBucket</Error>") };
  expect((await register({ ...emulator.env, ...otherAws })).code).toBe(0);
  expect((await register({ AWS_ENDPOINT_URL: emulator.env.AWS_ENDPOINT_URL })).code).toBe(0);
  for (const env of [otherAws, { AWS_ENDPOINT_URL: "" }]) {
    expect((await register(env)).stderr).toContain("D1_EMULATOR_URL is not set, and AWS_ENDPOINT_URL is not the");
  }
  const older = { AWS_ENDPOINT_URL: await startOtherServer(404, '{"text":"There is no such task."}') };
  expect((await register(older, "--use", "card")).stderr).toContain("too old");
  expect((await rehearse(["sign-csr", "-"], "a letter")).stderr).toContain("holds no certificate request");
});

test("deploy-keys does not report a change to a broker that runs elsewhere", async () => {
  const { rehearse } = await start({});
  expect(await rehearse(["deploy-keys", "Next"])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("does not run in this emulator"),
  });
});

test("emulate --d1-only offers D1's address and CA, and leaves AWS's variables alone", async () => {
  const child = spawn(process.execPath, [CLI, "emulate", "--d1-only", "--json"]);
  onTestFinished(() => void child.kill());
  const env = JSON.parse(await once(child.stdout, "data"));
  expect(Object.keys(env)).toEqual(["D1_ISSUER_ID", "D1_BASE_URL", "D1_EMULATOR_URL", "D1_EMULATOR_CA_FILE"]);
  expect(readFileSync(env.D1_EMULATOR_CA_FILE, "utf8")).toMatch(/^-----BEGIN CERTIFICATE/);
});
