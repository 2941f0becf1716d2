import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { InvokeCommand } from "@aws-sdk/client-lambda";
import { expect, onTestFinished, test } from "vitest";
import { listen } from "../../infra/emulator/shared/loopback.js";
import { CLI, runCli } from "../support/cli.js";
import { startStack, times } from "../support/stack.js";

const CARD = "/banking/v1/issuers/DemoBank01/cards/card-1";
const V2 = "/banking/v2/issuers/DemoBank01/cards/card-1";
const TOKEN = "t".repeat(32);

async function startFunction(options) {
  const { emulator } = await startStack({ proxyFunction: true, ...options });
  return async (method, path, body = undefined) => {
    const input = { FunctionName: emulator.env.D1_PROXY_FUNCTION, Payload: JSON.stringify({ method, path, body }) };
    return JSON.parse((await emulator.clientOptions.lambda.send(new InvokeCommand(input))).Payload.transformToString());
  };
}

test("the proxy function allows the emulated routes by default, and no other", async () => {
  const invoke = await startFunction({ cardData: true, loginTokens: true });
  const encrypted = await invoke("POST", "/_proxy/encrypt", '{"pan":"5555555555554444","exp":"0931"}');
  expect((await invoke("PUT", V2, encrypted.body)).status).toBeLessThan(300);
  const { body } = await invoke("GET", `${V2}/credentials`);
  expect(JSON.parse((await invoke("POST", "/_proxy/decrypt", body)).body).pan).toBe("5555555555554444");
  expect((await invoke("POST", "/_proxy/login-token", '{"consumerId":"a"}')).status).toBe(200);
  expect((await invoke("DELETE", V2)).status).toBe(403);

  const plain = await startFunction({});
  expect((await plain("GET", CARD)).status).toBe(200);
  expect((await plain("POST", "/_proxy/decrypt")).status).toBe(403);
});

test("a suite in another language chooses the ports, the token and the routes, and injects faults over HTTP", async () => {
  const listeners = await Promise.all(times(2, () => listen(createServer())));
  await Promise.all(listeners.map(({ close }) => close()));
  const [port, proxyPort] = listeners.map((one) => one.port);
  const flags = `--json --proxy --proxy-function --port ${port} --proxy-port ${proxyPort} --proxy-token ${TOKEN}`;
  const child = spawn(process.execPath, [CLI, "emulate", ...flags.split(" "), "--allow", `GET ${CARD}`]);
  onTestFinished(() => void child.kill());
  const { D1_PROXY_FUNCTION } = JSON.parse(await once(child.stdout, "data"));

  const headers = { authorization: `Bearer ${TOKEN}` };
  const status = async (path = CARD) => (await fetch(`http://127.0.0.1:${proxyPort}${path}`, { headers })).status;
  const control = (method, path, body = undefined) =>
    fetch(`http://127.0.0.1:${port}/_emulator/${path}`, { method, body: JSON.stringify(body) });
  expect(await status()).toBe(200);
  expect(await status(`${V2}/credentials`)).toBe(403);

  expect((await control("POST", "faults", { target: "d1Api", reset: true, times: 1, body: null })).status).toBe(204);
  expect(await status()).toBe(502);
  expect(await status()).toBe(200);
  await control("POST", "faults", { target: "d1Api", status: 429 });
  expect(await status()).toBe(429);
  expect(await status()).toBe(429);
  await control("DELETE", "faults");
  expect(await status()).toBe(200);
  expect((await (await control("GET", "counts")).json()).apiCalls).toBe(6);

  const refused = await fetch(`http://127.0.0.1:${port}/2015-03-31/functions/${D1_PROXY_FUNCTION}/invocations`, {
    method: "POST",
    headers: { authorization: "AWS4-HMAC-SHA256 dummy" },
    body: JSON.stringify({ method: "GET", path: `${V2}/credentials` }),
  });
  expect(await refused.json()).toMatchObject({ status: 403 });
});

test("a fault that would not work as written is refused, and nothing is injected", async () => {
  const { emulator, client } = await startStack();
  const target = "d1Api";
  for (const [fault, message] of [
    [[], "JSON object"],
    [{ target: "d1", status: 500 }, "d1Token, d1Api"],
    [{ target, status: 500, time: 1 }, 'no field "time"'],
    [{ target, status: "500" }, "status must be a whole number"],
    [{ target, status: 500, times: 0 }, "times must be"],
    [{ target, reset: "false" }, "true or false"],
    [{ target, status: 500, headers: { a: "b\nc" } }, "valid headers"],
    [{ target, body: "x" }, "would do nothing"],
  ]) {
    const url = `${emulator.env.D1_EMULATOR_URL}/_emulator/faults`;
    const response = await fetch(url, { method: "POST", body: JSON.stringify(fault) });
    expect(response.status).toBe(400);
    expect(await response.json()).toEqual({ message: expect.stringContaining(`${message}`) });
  }
  expect((await client().fetch(CARD)).status).toBe(200);
});

test("emulate names a flag that cannot work, and exits", async () => {
  const { port, close } = await listen(createServer());
  onTestFinished(close);
  for (const [flags, message] of [
    [["--port", `${port}`], /EADDRINUSE.*--port/s],
    [["--proxy", "--proxy-port", `${port}`], /EADDRINUSE.*--proxy-port/s],
    [["--proxy", "--proxy-port", "http"], /--proxy-port/],
    [["--proxy", "--proxy-token", "short"], /32 to 512.*--proxy-token/s],
    [["--proxy-token", TOKEN], /--proxy\)/],
    [["--allow", `GET ${CARD}`], /none is started/],
    [["--proxy-function", "--allow", "GET cards"], /can match no request/],
    [["--proxy-function", "--allow", "POST /_proxy/decrypt"], /no key.*--card-data/s],
  ]) {
    expect(await runCli(["emulate", ...[flags].flat()])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(message),
    });
  }
});
