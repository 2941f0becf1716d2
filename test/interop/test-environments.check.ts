import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { runProgram } from "../support/cli.js";
import { install, node24 } from "./support/programs.js";

const folder = install(
  "test-environments",
  "vitest@4.1.12",
  "jest@30.5.2",
  "jest-environment-jsdom@30.5.2",
  "happy-dom@21.0.4",
  "@happy-dom/jest-environment@21.0.4",
);

const IMPORTS = {
  D1Client: "client",
  D1CardCipher: "card-data",
  D1LoginTokens: "login-token",
  startEmulator: "emulator",
};

const USER_TEST = `
  test("a card is decrypted and a login is minted", async () => {
    const emulator = await startEmulator({ cardData: true, loginTokens: true });
    try {
      const response = await new D1Client(emulator.clientOptions).fetch("/banking/v2/issuers/DemoBank01/cards/1/credentials");
      const card = await new D1CardCipher(emulator.cipherOptions).decrypt((await response.json()).encryptedData);
      expect(card.exp).toBe("1230");
      await emulator.verifyLoginToken((await new D1LoginTokens(emulator.loginOptions).mint({ consumerId: "a" })).token);
    } finally {
      await emulator.close();
    }
  }, 30000);`;

function writeTest(file, importLine) {
  const imports = Object.entries(IMPORTS).map(([name, entry]) => importLine(name, `d1-token-broker/${entry}`));
  writeFileSync(join(folder, file), imports.join("\n") + USER_TEST);
}
writeTest("vitest.test.mjs", (name, from) => `import { ${name} } from "${from}";`);
writeTest("jest.test.cjs", (name, from) => `const { ${name} } = require("${from}");`);

// Both tools would otherwise skip this folder, which is under node_modules.
writeFileSync(join(folder, "vitest.config.mjs"), "export default { test: { globals: true, exclude: [] } };");
const JEST_CONFIG = '{"transform":{},"haste":{"retainAllFiles":true},"testPathIgnorePatterns":[]}';

const COMMANDS = {
  vitest: ["node_modules/vitest/vitest.mjs", "run", "./vitest.test.mjs"],
  jest: ["node_modules/jest/bin/jest.js", "--config", JEST_CONFIG, "--runTestsByPath", "jest.test.cjs"],
};

describe.each([
  ["this Node.js", process.execPath],
  ["Node.js 24", node24()],
])("on %s", (_, node) => {
  async function run(line) {
    const [tool, ...args] = line.split(" ");
    const { code, stdout, stderr } = await runProgram(node, [...COMMANDS[tool], ...args], { cwd: folder });
    return { code, output: stdout + stderr };
  }

  test.each([
    "vitest --pool=forks",
    "vitest --pool=threads",
    "vitest --pool=vmThreads",
    "vitest --environment=happy-dom",
    "jest --env=node",
  ])("the emulator works in %s", async (line) => {
    const { code, output } = await run(line);
    expect(code, output).toBe(0);
  });

  test.each([
    "vitest --environment=jsdom",
    "vitest --environment=jsdom --pool=vmThreads",
    "vitest --environment=happy-dom --pool=vmThreads",
    "jest --env=jsdom",
    "jest --env=@happy-dom/jest-environment",
  ])("in %s, the emulator says which environment it needs", async (line) => {
    expect((await run(line)).output).toContain("@vitest-environment node");
  });
});
