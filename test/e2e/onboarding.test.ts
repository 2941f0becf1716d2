import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { CLI, runProgram } from "../support/cli.js";
import { codeBlocks } from "../support/docs.js";
import { failure, startStack, temporaryFolder } from "../support/stack.js";

test("the onboarding page's own commands lead from a fresh deployment to a call that D1 accepts", async () => {
  const { emulator, invoke, lambda, callerVariables, d1 } = await startStack({ onboarded: false });
  const cwd = temporaryFolder();
  const read = (name) => readFileSync(join(cwd, name), "utf8");
  const steps = codeBlocks("docs/onboarding.md", "sh").filter((block) => block.includes("npx d1-token-broker"));
  async function nextStep() {
    const script = `set -e; npx() { shift; "${process.execPath}" "${CLI}" "$@"; }\n${steps.shift()}`;
    const result = await runProgram("bash", ["-c", script], {
      cwd,
      env: { ...emulator.env, BROKER: emulator.env.D1_BROKER_FUNCTION },
    });
    expect(result).toMatchObject({ code: 0 });
    return result.stdout + result.stderr;
  }
  expect((await failure(invoke({ action: "refresh" }))).code).toBe("IDENTITY_MISSING");

  await nextStep();
  emulator.registerKey(/^kid: (.+)/.exec(read("public-key.pem"))[1], read("public-key.pem"));

  const checked = await nextStep();
  expect(checked).toMatch(/verify OK/);
  expect(checked).toMatch(/C=FR, ST=Île-de-France, L=Paris, O=Example Bank, S.A., OU=Cards, CN=sandbox\/YourIssuer/);
  const [leaf, issuer] = (await emulator.signCsr(read("d1.csr"))).split(/(?=-----BEGIN)/);
  writeFileSync(join(cwd, "client.crt"), leaf);
  writeFileSync(join(cwd, "thales-ca.crt"), issuer);

  expect(await nextStep()).toContain("Key: pending");
  expect((await nextStep()).match(/^ok +\w+/gm).map((line) => line.split(/ +/)[1])).toEqual([
    "settings",
    "key",
    "certificate",
    "tls",
    "exchange",
    "clock",
  ]);
  expect(d1.authorization.accepts(`Bearer ${(await nextStep()).trim()}`)).toBe(true);
  expect(steps).toEqual([]);

  const directory = join(CLI, "../../example");
  const example = lambda.createFunction({
    name: "example",
    directory,
    handler: "index.handler",
    timeoutMs: 25_000,
    variables: callerVariables,
  });
  expect((await example.invoke('{"issuerId":"DemoBank01","cardId":"card-1"}')).payload).toBe(
    '{"status":200,"state":"ACTIVE"}',
  );
  expect((await example.invoke('{"issuerId":"DemoBank01","cardId":"../x"}')).failed).toBe(true);
  expect(emulator.requests.map(({ clientName }) => clientName)).toEqual(["sandbox/YourIssuer"]);
});
