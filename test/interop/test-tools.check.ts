import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { runProgram } from "../support/cli.js";
import { readPage } from "../support/docs.js";
import { startStack } from "../support/stack.js";
import { install, node24 } from "./support/programs.js";

const folder = install("test-tools", "nock@15.0.7", "msw@3.0.11", "jest@30.5.2");
const NODE = node24();
const CALL = '(await d1.fetch("/banking/v1/issuers/DemoBank01/cards/1")).status';

async function run(name, code, ...args) {
  const { emulator } = await startStack();
  writeFileSync(join(folder, name), code);
  return runProgram(NODE, [...args, name], { cwd: folder, env: emulator.env });
}

test.each([
  ["nock", 'import nock from "nock"; nock("https://other.test").get("/").reply(200);'],
  [
    "msw",
    `import { http } from "msw"; import { setupServer } from "msw/node";
    setupServer(http.get("https://other.test/", () => new Response())).listen({ onUnhandledFrame: "bypass" });`,
  ],
])("calls get through while %s mocks another host", async (_, mock) => {
  const code = `${mock}
    const d1 = new (await import("d1-token-broker/client")).D1Client();
    console.log(${CALL}, ${CALL});
    process.exit();`;
  expect(await run("mocked.mjs", code)).toMatchObject({ stdout: "200 200\n" });
});

test("calls get through with jest's fake timers, set up as the manual says", async () => {
  const [setUp] = /jest\.useFakeTimers\(.*?\)/.exec(readPage("docs/calling-d1.md"));
  const code = `${setUp};
    const d1 = new (require("d1-token-broker/client").D1Client)();
    test("calls", async () => expect([${CALL}, ${CALL}, ${CALL}]).toEqual([200, 200, 200]), 20000);`;
  const jest = [
    "node_modules/jest/bin/jest.js",
    "--forceExit",
    "--config",
    '{"transform":{},"haste":{"retainAllFiles":true},"testPathIgnorePatterns":[]}',
  ];
  const { code: status, stderr } = await run("timers.test.js", code, ...jest, "--runTestsByPath");
  expect(status, stderr).toBe(0);
});
