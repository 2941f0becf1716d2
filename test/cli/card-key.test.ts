import { expect, test } from "vitest";
import { runCli } from "../support/cli.js";
import { startStack } from "../support/stack.js";

async function start() {
  const stack = await startStack({ cardData: true });
  const { D1_DECRYPTION_KEYS, ...env } = stack.emulator.env;
  const variables = { D1_DECRYPTION_KEYS_EU: D1_DECRYPTION_KEYS };
  stack.lambda.createFunction({ name: "caller", directory: ".", handler: "index.handler", timeoutMs: 1000, variables });
  return { ...stack, cli: (args, more = {}) => runCli(["card-key", ...args], { env: { ...env, ...more } }) };
}

test("public-key prints the kid and key, from a function, an ARN or the variable", async () => {
  const { cli, cardKey, emulator } = await start();
  const expected = `kid: ${cardKey.keyId}\n${cardKey.publicKey.export({ format: "pem", type: "spki" })}`;
  expect((await cli(["public-key", "--function", "caller", "--name", "eu"])).stdout).toBe(expected);
  expect((await cli(["public-key", "--key-arn", cardKey.keyArn])).stdout).toBe(expected);
  expect((await cli(["public-key"], emulator.env)).stdout).toBe(expected);
  const { keys } = JSON.parse((await cli(["public-key", "--key-arn", cardKey.keyArn, "--kid", "k", "--jwks"])).stdout);
  expect(keys).toEqual([{ ...cardKey.publicKey.export({ format: "jwk" }), kid: "k", use: "enc", alg: "ECDH-ES" }]);
  expect((await cli(["public-key", "--function", "caller"])).stderr).toContain("caller has no D1_DECRYPTION_KEYS");
});

test("check passes by way of KMS, and fails for a signing key or halves that do not match", async () => {
  const { cli, cardKey, signingKey, kms } = await start();
  const check = ({ keyArn }) => cli(["check", "--key-arn", keyArn]);
  expect((await check(cardKey)).code).toBe(0);
  expect(kms.derivations).toBe(1);
  expect(await check(signingKey)).toMatchObject({ code: 1, stdout: expect.stringContaining("for SIGN_VERIFY") });
  cardKey.secretKey = signingKey.secretKey;
  expect(await check(cardKey)).toMatchObject({ code: 1, stdout: expect.stringContaining("DECRYPTION_FAILED") });
});
