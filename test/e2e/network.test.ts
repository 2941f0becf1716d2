import { expect, test } from "vitest";
import { runProgram } from "../support/cli.js";
import { startFront } from "../support/network.js";
import { startStack } from "../support/stack.js";

const CONDITIONS = {
  "a first address that refuses": { addresses: ["127.0.0.2", "127.0.0.1"] },
  "a first address that is silent": { addresses: ["127.0.0.2", "127.0.0.1"], silent: "127.0.0.2" },
};

test.runIf(process.platform === "linux").each(Object.keys(CONDITIONS))("%s stops no call", async (name) => {
  const { servers, emulator, redeploy } = await startStack();
  const front = await startFront(servers.d1Listener.port, CONDITIONS[name]);
  const variables = { ...front.variables, D1_BASE_URL: front.origin };
  await redeploy(variables);
  const env = { ...emulator.env, ...variables };
  const { stdout } = await runProgram(process.execPath, ["test/support/network-caller.mjs", "client", "1"], { env });
  expect([stdout, front.opened]).toEqual(['{"answered":1}\n', 2]);
});
