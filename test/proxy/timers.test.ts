import { writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join, resolve } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { ENCRYPT_ONLY, PROXY, runProxy, TOKEN } from "../support/running-proxy.js";
import { startStack, temporaryFolder } from "../support/stack.js";

const FAST_TIMERS = { args: ["--require", resolve("test/support/fast-timers.cjs"), PROXY] };
const WAIT = { timeout: 15_000 };

test("a new token file is noticed although no caller has sent the new token", async () => {
  const file = join(temporaryFolder(), "token");
  writeFileSync(file, TOKEN);
  const { entries } = await runProxy({ ...ENCRYPT_ONLY, D1_PROXY_TOKEN: "", D1_PROXY_TOKEN_FILE: file }, FAST_TIMERS);
  writeFileSync(file, `new-${TOKEN}`);
  await expect.poll(() => entries.map(({ message }) => message), WAIT).toContain("token file changed");
});

test("callers that have stopped reading are cut off, so that other large replies get their memory", async () => {
  const { emulator, cardPath } = await startStack();
  const { port, entries, send } = await runProxy(emulator.env, FAST_TIMERS);
  const body = Buffer.alloc(16 * 1024 * 1024, "x");
  emulator.injectFault("d1Api", { status: 200, body });
  // The first holds most of the budget, and the second the overdraft.
  for (const answered of [1, 2]) {
    const stuck = connect(port, "127.0.0.1").pause();
    onTestFinished(() => void stuck.destroy());
    stuck.write(`GET ${cardPath} HTTP/1.1\r\nauthorization: Bearer ${TOKEN}\r\n\r\n`);
    await expect.poll(() => entries.length, WAIT).toBe(answered);
  }
  const { status, text } = await send(cardPath, { headers: { "x-d1-timeout-ms": String(WAIT.timeout) } });
  expect(status).toBe(200);
  expect(text.length).toBe(body.length);
});
