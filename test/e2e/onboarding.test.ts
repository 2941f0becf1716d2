import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { CLI, runCli, runProgram } from "../support/cli.js";
import { codeBlocks } from "../support/docs.js";
import { startStack, temporaryFolder } from "../support/stack.js";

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

test("rehearse refuses the wrong file, and any endpoint but the emulator's", async () => {
  const { emulator, servers } = await startStack();
  const rehearse = async (task, env) => (await runCli(["rehearse", task, servers.serverCaFile], { env })).stderr;
  expect(await rehearse("sign-csr", emulator.env)).toContain("holds no certificate request");
  expect(await rehearse("register-key", emulator.env)).toContain("holds no kid");
  expect(await rehearse("sign-csr", { AWS_ENDPOINT_URL: "" })).toContain("not the emulator's");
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
