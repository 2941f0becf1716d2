import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { D1LoginTokens } from "../../lambda/login-token/index.js";
import { CLI, runProgram } from "../support/cli.js";
import { codeBlocks } from "../support/docs.js";
import { MINUTE, startStack, temporaryFolder } from "../support/stack.js";

const NPX = `set -e; npx() { shift; "${process.execPath}" "${CLI}" "$@"; }`;

test("the onboarding page's own commands, rehearsed offline, lead to a call that D1 accepts", async () => {
  const cwd = temporaryFolder();
  const [start, ...steps] = codeBlocks("docs/onboarding.md", "sh").filter((block) =>
    block.includes("npx d1-token-broker"),
  );
  const [emulate, load] = start.split("\n");
  const emulator = spawn("bash", ["-c", `${NPX}\n${emulate}`], { cwd, detached: true });
  onTestFinished(() => void process.kill(-emulator.pid));
  await once(emulator.stderr, "data");

  const { code, stdout, stderr } = await runProgram("bash", ["-c", [NPX, "exec 2>&1", load, ...steps].join("\n")], {
    cwd,
  });
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).toMatch(/verify OK/);
  expect(stdout).toMatch(/C=FR, ST=Île-de-France, L=Paris, O=Example Bank, S.A., OU=Cards, CN=sandbox\/YourIssuer/);
  expect(stdout).toMatch(/the one that `cert request` made.\nProven/);
  const passed = stdout.match(/^ok +\w+/gm).map((line) => line.split(/ +/)[1]);
  expect(passed).toEqual(["settings", "key", "certificate", "tls", "exchange", "clock"]);
  expect(stdout).toContain('{"cardId":"card-1","state":"ACTIVE"}');
});

test("the runbook's own commands rotate the signing key, and calls work after every step", async () => {
  const { emulator, client, cardPath, d1, signingKey, metric } = await startStack();
  const cwd = temporaryFolder();
  const steps = codeBlocks("docs/operations.md", "sh").filter((block) => block.includes("rehearse"));
  const seen = [];
  for (const step of steps) {
    const script = [NPX, "touch state; . ./state", step, 'echo "OLD_KID=$OLD_KID" > state'].join("\n");
    const { code, stdout, stderr } = await runProgram("bash", ["-c", script], { cwd, env: emulator.env });
    expect(code, stdout + stderr).toBe(0);
    emulator.advanceTime(15 * MINUTE);
    expect((await client().fetch(cardPath)).status).toBe(200);
    seen.push(d1.authorization.lastAssertion.header.kid === signingKey.keyId ? "old" : "new");
  }
  expect(seen).toEqual(["old", "new", "new"]);
  expect(metric("KeyFallbacks")).toEqual([1]);
  expect(d1.authorization.publicKeys.has(signingKey.keyId)).toBe(false);
});

test.each(["card-data", "login-tokens"])("the commands in %s.md run", async (page) => {
  const { emulator, cardKey, login } = await startStack({ cardData: true, loginTokens: true });
  const cwd = temporaryFolder();
  writeFileSync(
    join(cwd, "token.json"),
    JSON.stringify(await new D1LoginTokens(emulator.loginOptions).mint({ consumerId: "a" })),
  );
  const env = { ...emulator.env, KEY_ARN: (page === "card-data" ? cardKey : login.key).keyArn };
  const script = [NPX, ...codeBlocks(`docs/${page}.md`, "sh")].join("\n");
  expect(await runProgram("bash", ["-c", script], { cwd, env })).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^ok /),
  });
});

test("the example reads a card, and an id cannot lead it to another route", async () => {
  const { emulator, lambda, callerVariables: variables } = await startStack();
  const directory = join(CLI, "../../example");
  const example = lambda.createFunction({
    name: "example",
    directory,
    handler: "index.handler",
    timeoutMs: 25_000,
    variables,
  });
  const read = (cardId) => example.invoke(JSON.stringify({ issuerId: "DemoBank01", cardId }));
  expect((await read("card-1")).payload).toBe('{"status":200,"state":"ACTIVE"}');
  for (const cardId of ["../../../../v2/issuers/DemoBank01/cards/other/credentials", "..", undefined]) {
    expect((await read(cardId)).failed).toBe(true);
  }
  expect(emulator.counts.apiCalls).toBe(1);
});
