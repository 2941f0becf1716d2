import { spawn } from "node:child_process";
import { once } from "node:events";
import { renameSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { build } from "esbuild";
import { describe, expect, onTestFinished, test } from "vitest";
import { listen } from "../../infra/emulator/shared/loopback.js";
import { CallerTokens, TOKEN_OVERLAP_MS } from "../../lambda/proxy/server/caller-tokens.js";
import { runProgram } from "../support/cli.js";
import { PROXY, runProxy, TOKEN } from "../support/running-proxy.js";
import { startStack, temporaryFolder } from "../support/stack.js";
import { irsaVariables, STS_REPLY } from "../support/sts.js";
import { VirtualClock } from "../support/virtual-clock.js";

test("a setting that can never work stops the start, and is named", async () => {
  const { emulator } = await startStack({ cardData: true, loginTokens: true });
  const wrong = [
    ...["D1_DECRYPTION_KEYS", "D1_ENCRYPTION_KEY", "D1_LOGIN_KEYS", "D1_METRICS", "D1_AWS_VIA_HTTPS_PROXY"].map(
      (name) => [name, "[{"],
    ),
    ...["D1_MTLS_SECRET_ID", "D1_BROKER_FUNCTION", "D1_LOGIN_SCOPE", "D1_PROXY_ALLOW"].map((name) => [name, ""]),
    ["D1_DECRYPTION_KEYS", "", { D1_PROXY_ALLOW: '["POST /_proxy/decrypt"]' }],
    ["AWS_REGION", undefined, { AWS_DEFAULT_REGION: undefined }],
    ["D1_BROKER_FUNCTION", "", Object.fromEntries(Object.keys(emulator.env).map((name) => [name, ""]))],
  ];
  for (const [name, value, more] of wrong) {
    const env = { ...emulator.env, ...more, D1_PROXY_TOKEN: TOKEN, D1_PROXY_PORT: "0", [name]: value };
    const { code, stderr } = await runProgram(process.execPath, [PROXY], { env });
    expect(code).toBe(1);
    expect(stderr).toContain(name);
  }
});

test("it fetches the token and the certificate at start, so the first call needs nothing from AWS", async () => {
  const { emulator, cardPath } = await startStack();
  const { send, warmUp } = await runProxy(emulator.env);
  const { counts } = emulator;
  expect((await warmUp).message).toBe("token and certificate fetched");
  expect((await send(cardPath)).status).toBe(200);
  expect(emulator.counts).toEqual({ ...counts, apiCalls: 1 });
});

test("if that fails, it logs the cause, stays healthy, and serves once the cause is gone", async () => {
  const { emulator, cardPath } = await startStack();
  const end = emulator.injectFault("lambda", { errorName: "AccessDeniedException", status: 403 });
  const { send, warmUp } = await runProxy(emulator.env);
  expect(await warmUp).toMatchObject({ code: "BROKER_INACCESSIBLE", upstreamError: "AccessDeniedException" });
  expect((await send("/_proxy/health")).status).toBe(200);
  end();
  expect((await send(cardPath)).status).toBe(200);
});

test("when AWS is unreachable and HTTPS_PROXY is set, the error names the setting that uses it", async () => {
  const { emulator } = await startStack();
  const closed = "http://127.0.0.1:1";
  const { warmUp } = await runProxy({ ...emulator.env, AWS_ENDPOINT_URL: closed, HTTPS_PROXY: closed });
  expect((await warmUp).fix).toContain("D1_AWS_VIA_HTTPS_PROXY=true");
});

describe("a pod's credentials", () => {
  async function start(variables, options) {
    const { emulator, cardPath } = await startStack({ cardData: true });
    const { AWS_ACCESS_KEY_ID: _, AWS_SECRET_ACCESS_KEY: __, ...env } = emulator.env;
    return { cardPath, ...(await runProxy({ ...env, HOME: temporaryFolder(), ...variables }, options)) };
  }

  async function startWithIrsa(respond, options = {}) {
    const sts = await listen(createServer((_, response) => respond(response)));
    onTestFinished(sts.close);
    const variables = { AWS_ENDPOINT_URL_STS: `http://127.0.0.1:${sts.port}`, ...irsaVariables() };
    return start(variables, options);
  }

  test("a wrong trust policy is reported as that, on the D1 route and the KMS route", async () => {
    // The check of the card key, the broker and the secret each get credentials of their own.
    let allowed = 3;
    const denial = "<ErrorResponse><Error><Code>AccessDenied</Code><Message>No.</Message></Error></ErrorResponse>";
    const respond = (response) => (allowed-- > 0 ? response.end(STS_REPLY) : response.writeHead(403).end(denial));
    const { send, post } = await startWithIrsa(respond);
    const { json } = await send("/banking/v2/issuers/DemoBank01/cards/1/credentials");
    const expected = {
      retryable: false,
      reason: expect.stringMatching(/no AWS credentials from STS.*IRSA.*AccessDenied/),
      fix: expect.stringContaining("trust policy"),
    };
    expect((await post("/_proxy/decrypt", json)).json).toMatchObject(expected);
    expect(await (await startWithIrsa(respond)).warmUp).toMatchObject(expected);
  });

  test("a Pod Identity agent that is down is named, and is worth a retry", async () => {
    const { warmUp } = await start({ AWS_CONTAINER_CREDENTIALS_FULL_URI: "http://127.0.0.1:1/v1/credentials" });
    expect(await warmUp).toMatchObject({
      retryable: true,
      reason: expect.stringContaining("Pod Identity"),
      fix: expect.stringContaining("agent is running"),
    });
  });

  test("requests that STS never answers are hedged, so a call with 10 s succeeds", async () => {
    let requests = 0;
    const { send, cardPath } = await startWithIrsa((response) => ++requests > 2 && response.end(STS_REPLY), {
      waits: false,
    });
    expect((await send(cardPath, { headers: { "x-d1-timeout-ms": "10000" } })).status).toBe(200);
  });

  test("an STS that is slow every time still gives credentials", async () => {
    const { send, cardPath } = await startWithIrsa((response) => setTimeout(() => response.end(STS_REPLY), 4500));
    expect((await send(cardPath)).status).toBe(200);
  });
});

describe("a token file that changes in place", () => {
  const NEXT = "n".repeat(40);

  function createFile() {
    const file = join(temporaryFolder(), "token");
    const replace = (token) => {
      writeFileSync(`${file}.new`, token);
      renameSync(`${file}.new`, file);
    };
    replace(TOKEN);
    return { env: { D1_PROXY_TOKEN: "", D1_PROXY_TOKEN_FILE: file }, replace };
  }

  test("is followed at once, and callers with the old token go on", async () => {
    const { emulator, cardPath } = await startStack();
    const { env, replace } = createFile();
    const { send } = await runProxy({ ...emulator.env, ...env });
    const statusWith = async (token) =>
      (await send(cardPath, { headers: { authorization: `Bearer ${token}` } })).status;
    expect(await statusWith(NEXT)).toBe(401);
    replace(NEXT);
    expect(await statusWith(NEXT)).toBe(200);
    expect(await statusWith(TOKEN)).toBe(200);
  });

  test("ends the old token after the overlap, while a bad file ends none", () => {
    const { env, replace } = createFile();
    const clock = new VirtualClock();
    const entries = [];
    const tokens = new CallerTokens(env, clock, (entry) => entries.push(entry.message));
    for (const content of [NEXT, "", ""]) {
      replace(content);
      tokens.reload();
    }
    clock.jump(TOKEN_OVERLAP_MS);
    expect(() => tokens.authenticate(`Bearer ${TOKEN}`)).toThrow("proxy's token");
    expect(tokens.authenticate(`Bearer ${NEXT}`)).toEqual(NEXT);
    expect(entries).toEqual(["token file changed", "token file ignored"]);
  });
});

test("a log that nobody reads drops lines, and later says how many", async () => {
  const script = `
    import { writeLines } from "./lambda/core/write-lines.ts";
    for (let line = 0; line < 5000; line++) writeLines(JSON.stringify({ text: "x".repeat(1000) }) + "\\n");
    console.error("all written");
    process.stdout.write("", () => writeLines("{}\\n"));`;
  const { outputFiles } = await build({ stdin: { contents: script, resolveDir: "." }, bundle: true, write: false });
  const child = spawn(process.execPath, ["--eval", outputFiles[0].text]);
  await once(child.stderr, "data");
  const entries = (await child.stdout.toArray())
    .join("")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  const written = entries.filter(({ text }) => text).length;
  const { count } = entries.at(-2);
  expect(written + count).toBe(5000);
  expect(count).toBeGreaterThan(0);
});
