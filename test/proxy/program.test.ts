import { once } from "node:events";
import { chmodSync, copyFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { listen } from "../../infra/emulator/shared/loopback.js";
import { CLI, runProgram } from "../support/cli.js";
import { ENCRYPT_ONLY, PROXY, runProxy, TOKEN } from "../support/running-proxy.js";
import { startStack, temporaryFolder } from "../support/stack.js";
import { holdRequests } from "../support/timing.js";

const run = (env, ...args) => runProgram(process.execPath, [PROXY, ...args], { env });

test.each([
  [{}, "has no token"],
  [{ D1_PROXY_TOKEN: "hunter2" }, "32 to 512"],
  [{ D1_PROXY_TOKEN_FILE: "hunter2" }, "cannot be read (ENOENT)"],
  [{ D1_PROXY_TOKEN: TOKEN, D1_PROXY_TOKEN_FILE: "hunter2" }, "both set"],
  [{ D1_PROXY_TOKEN: TOKEN, D1_PROXY_PORT: "0.0.0.0:80" }, "D1_PROXY_PORT cannot be"],
])("it does not start with wrong settings, case %#", async (env, cause) => {
  const { code, stderr } = await run(env);
  expect(code).toBe(1);
  expect(JSON.parse(stderr).reason).toContain(cause);
  expect(stderr).not.toContain("hunter2");
});

test("with only one part it is healthy, and each other route names its missing setting", async () => {
  const file = join(temporaryFolder(), "token");
  writeFileSync(file, Buffer.from(`\ufeff${TOKEN}\r\n`, "utf16le"));
  const { send, post, port, child } = await runProxy(
    { ...ENCRYPT_ONLY, D1_PROXY_TOKEN: "", D1_PROXY_TOKEN_FILE: file },
    { args: [CLI, "proxy"] },
  );
  const replies = [
    await send("/a"),
    await post("/_proxy/login-token", {}),
    await post("/_proxy/decrypt", { encryptedData: "" }),
  ];
  expect(replies.map(({ status, json }) => `${status} ${json.reason}`)).toEqual(
    ["D1_BROKER_FUNCTION", "D1_LOGIN_KEYS", "D1_DECRYPTION_KEYS"].map((name) => `503 ${name} is not set.`),
  );
  expect((await run({ D1_PROXY_PORT: port }, "health")).code).toBe(0);
  expect((await run({ ...ENCRYPT_ONLY, D1_PROXY_PORT: port, D1_PROXY_TOKEN: TOKEN })).stderr).toContain("EADDRINUSE");
  child.kill();
  expect((await once(child, "exit"))[0]).toBe(0);
  expect((await run({ D1_PROXY_PORT: port }, "health")).code).toBe(1);
});

test("the probe waits for a busy proxy that takes 4 s to answer", async () => {
  const busy = await listen(createServer((_, response) => setTimeout(() => response.end(), 4000)));
  onTestFinished(busy.close);
  expect((await run({ D1_PROXY_PORT: busy.port }, "health")).code).toBe(0);
});

test("headers that do not come are answered with 400, and an unused connection is closed without a word", async () => {
  const { raw } = await runProxy(ENCRYPT_ONLY);
  expect(await Promise.all([raw("GET / HTTP/1.1\r\n"), raw("")])).toEqual([
    expect.stringMatching(/^HTTP\/1.1 400 .*slowly/s),
    "",
  ]);
});

test("it keeps an idle connection longer than callers' pools do, so that none is closed as it is used", async () => {
  const { url } = await runProxy(ENCRYPT_ONLY);
  const seconds = (await fetch(`${url}/_proxy/health`)).headers.get("keep-alive").replace("timeout=", "");
  // The JDK's HttpClient keeps one for up to 20 minutes.
  expect(Number(seconds)).toBeGreaterThan(1200);
});

test("with its log closed it goes on, and still exits with 0", async () => {
  const { child, post } = await runProxy(ENCRYPT_ONLY);
  child.stdout.destroy();
  expect((await post("/_proxy/encrypt", { pan: "1" })).status).toBe(200);
  child.kill();
  expect((await once(child, "exit"))[0]).toBe(0);
});

test("on SIGTERM it answers the calls under way, takes no new one, and exits 0", async () => {
  const { emulator, cardPath, servers } = await startStack();
  const { send, child, port } = await runProxy(emulator.env);
  const kept = connect(port, "127.0.0.1");
  const { held, release } = holdRequests(servers.d1Server);
  const calls = Promise.all([send(cardPath), send(cardPath)]);
  await expect.poll(() => held.length).toBe(2);
  const exited = once(child, "exit");
  child.kill("SIGTERM");
  await expect.poll(() => send("/_proxy/health").catch(({ code }) => code)).toBe("ECONNREFUSED");
  child.kill("SIGTERM");
  kept.write(`GET ${cardPath} HTTP/1.1\r\nauthorization: Bearer ${TOKEN}\r\n\r\n`);
  await once(kept, "readable");
  release();
  expect(await text(kept)).toMatch(/^HTTP\/1.1 503 .*stopping/s);
  expect((await calls).map(({ status }) => status)).toEqual([200, 200]);
  expect((await exited)[0]).toBe(0);
  expect(emulator.counts.apiCalls).toBe(2);
});

test("the file runs alone, unprivileged, on a container's credentials, and follows their refresh", async () => {
  const { emulator, servers } = await startStack({ cardData: true });
  let AccessKeyId = "first";
  const agent = await listen(
    createServer((_, response) => {
      // The SDK asks again for credentials that have under five minutes left.
      const Expiration = new Date(Date.now() + 60_000).toISOString();
      response.end(JSON.stringify({ AccessKeyId, SecretAccessKey: "s", Token: "t", Expiration }));
    }),
  );
  onTestFinished(agent.close);
  const cwd = temporaryFolder();
  copyFileSync(PROXY, join(cwd, "index.mjs"));
  chmodSync(cwd, 0o755);
  const { AWS_ACCESS_KEY_ID: _, AWS_SECRET_ACCESS_KEY: __, ...env } = emulator.env;
  const nobody = process.getuid?.() === 0 && process.execPath.startsWith("/usr/") && { uid: 65_534, gid: 65_534 };
  const { send, post } = await runProxy(
    { ...env, HOME: cwd, AWS_CONTAINER_CREDENTIALS_FULL_URI: `http://127.0.0.1:${agent.port}/` },
    { args: ["index.mjs"], cwd, ...nobody },
  );
  const { json } = await send("/banking/v2/issuers/DemoBank01/cards/1/credentials");
  const keys = [];
  servers.awsServer.on("request", ({ headers }) => keys.push(/Credential=(\w+)/.exec(headers.authorization)[1]));
  const decrypt = async () => (await post("/_proxy/decrypt", json)).json.exp;
  expect(await decrypt()).toBe("1230");
  AccessKeyId = "second";
  await expect.poll(() => decrypt().then(() => keys.at(-1))).toBe("second");
  expect(await decrypt()).toBe("1230");
  expect(keys[0]).toBe("first");
  expect(keys.at(-1)).toBe("second");
});

test("the emulator starts one too", async () => {
  const { emulator, cardPath } = await startStack({ proxy: true });
  const { D1_PROXY_URL, D1_PROXY_TOKEN } = emulator.env;
  const response = await fetch(D1_PROXY_URL + cardPath, { headers: { authorization: `Bearer ${D1_PROXY_TOKEN}` } });
  expect((await response.json()).state).toBe("ACTIVE");
});
