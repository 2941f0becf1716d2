import { once } from "node:events";
import { connect } from "node:net";
import { gzipSync } from "node:zlib";
import { describe, expect, onTestFinished, test } from "vitest";
import { runProxy, TOKEN } from "../support/running-proxy.js";
import { startStack, times } from "../support/stack.js";
import { holdRequests } from "../support/timing.js";

const CARD = { pan: "5555555555554444", exp: "0931", name: "Zoë" };
const V2 = "/banking/v2/issuers/DemoBank01/cards/card-7";

/** With `brokerFault`, the proxy starts while Lambda has that fault, so it has no token yet. */
async function start(variables = {}, brokerFault = undefined) {
  const stack = await startStack({ cardData: true });
  const endFault = brokerFault && stack.emulator.injectFault("lambda", brokerFault);
  return { ...stack, endFault, ...(await runProxy({ ...stack.emulator.env, ...variables }, { waits: !brokerFault })) };
}

const head = (path) => `GET ${path} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer ${TOKEN}\r\n\r\n`;

test("a card is registered and decrypted, and the log has one line a call with none of it", async () => {
  const { send, post, entries, emulator } = await start({ D1_METRICS: "true" });
  const body = (await post("/_proxy/encrypt", CARD)).text;
  expect((await send(V2, { method: "PUT", headers: { "content-type": "application/json" }, body })).status).toBe(204);
  emulator.revokeTokens();
  const credentials = await send(`${V2}/credentials`, { headers: { "x-correlation-id": "mine" } });
  expect((await post("/_proxy/decrypt", credentials.json)).json).toEqual({ ...CARD, cvv: expect.any(String) });
  expect(credentials.headers["x-correlation-id"]).toBe("mine");
  expect(emulator.requests.at(-1).clientName).toBe("DemoBank01");
  await send("/_proxy/encrypt", { method: "POST", body: `{"pan":${CARD.pan}x}` });

  await expect.poll(() => entries.length).toBe(7);
  const calls = entries.filter((entry) => !entry._aws).map(({ route, status, sends }) => `${route} ${status} ${sends}`);
  expect(calls).toEqual(["encrypt 200 0", "d1 204 1", "d1 200 2", "decrypt 200 0", "encrypt 400 0"]);
  expect(JSON.stringify(entries)).not.toMatch(new RegExp(`card-7|${CARD.pan}|eyJ|${TOKEN}`));
});

test("neither token crosses the proxy, and no hop-by-hop header does", async () => {
  const { send, cardPath, emulator, invoke } = await start();
  const { accessToken } = await invoke();
  const hop = {
    connection: "Upgrade, HTTP2-Settings, x-hop",
    upgrade: "h2c",
    "http2-settings": "AA",
    "x-hop": "1",
    te: "trailers",
  };
  emulator.injectFault("d1Api", {
    status: 400,
    headers: {
      ...hop,
      "x-echo": `Bearer ${accessToken}`,
      "x-d1-proxy-error": "X",
      "x-kept": "1",
      "content-encoding": "gzip",
    },
    body: gzipSync(`Bad ${accessToken}.`),
  });
  const more = { "x-api-key": TOKEN, "x-user-id": "me", "x-d1-timeout-ms": "9000", host: "other.test" };
  const reply = await send(`${cardPath}?a=%2F`, { method: "POST", headers: { ...hop, ...more }, body: "é" });

  const [{ headers, path, body }] = emulator.requests;
  expect(path).toBe(`${cardPath}?a=%2F`);
  expect(body).toBe("é");
  expect(headers.authorization).toBe(`Bearer ${accessToken}`);
  expect(Object.keys(headers).sort().join()).toBe(
    "accept,authorization,connection,content-length,host,x-correlation-id,x-user-id",
  );
  expect(reply.status).toBe(400);
  expect(reply.text).toBe("Bad [removed].");
  expect(Object.keys(reply.headers).sort().join()).toBe(
    "connection,content-length,date,keep-alive,x-correlation-id,x-kept",
  );
});

test("a caller's mistake gets a 4xx that names it and quotes nothing, and nothing reaches D1", async () => {
  const { send, raw, cardPath, emulator } = await start();
  const post = (body) => ({ method: "POST", body });
  const large = "x".repeat(1024 * 1024 + 1);
  for (const [status, cause, path, options] of [
    [401, "proxy's token", cardPath, { headers: { authorization: "" } }],
    [401, "proxy's token", "/_proxy/decrypt", { method: "POST", headers: { authorization: `Bearer ${TOKEN}x` } }],
    [400, "not D1's origin", "//127.0.0.1:1/a"],
    [400, "not D1's origin", "http://127.0.0.1:1/a"],
    [400, "not D1's origin", "/\\127.0.0.1:1/a"],
    [400, "segment", `${cardPath}/%2e%2e/other`],
    [400, "TRACE", cardPath, { method: "TRACE" }],
    [400, "cannot have a body", cardPath, { headers: { "content-length": 1 }, body: "x" }],
    [400, "x-correlation-id", cardPath, { headers: { "x-correlation-id": "a b" } }],
    [400, "x-d1-timeout-ms", cardPath, { headers: { "x-d1-timeout-ms": "5s" } }],
    [400, "not a JSON object", "/_proxy/encrypt", post(`{"pan":"${CARD.pan}`)],
    [400, "not UTF-8", "/_proxy/encrypt", post(Buffer.from(JSON.stringify(CARD), "latin1"))],
    [400, "must be text", "/_proxy/encrypt", post(`{"pan":${CARD.pan}123}`)],
    [400, "encryptedData", "/_proxy/decrypt", post("{}")],
    [400, "five parts", "/_proxy/decrypt", post(`{"encryptedData":"${CARD.pan}"}`)],
    [400, "transfer coding", cardPath, { ...post("x"), headers: { "transfer-encoding": "gzip, chunked" } }],
    [405, "POST", "/_proxy/encrypt"],
    ...[
      "/_proxy",
      "/_proxy/x",
      "//_proxy/encrypt",
      "/banking/v2/_proxy/encrypt",
      "/./_proxy/encrypt/",
      "/_proxy%2Fencrypt",
    ].map((path) => [404, "no such route", path, post(JSON.stringify(CARD))]),
    [413, "1 MiB", cardPath, { ...post(large), headers: { connection: "keep-alive" } }],
    [413, "1 MiB", cardPath, { ...post(large), headers: { connection: "keep-alive", "transfer-encoding": "chunked" } }],
    [431, "16 KiB", cardPath, { headers: { cookie: "x".repeat(17_000) } }],
  ]) {
    const { json, text, headers, ...reply } = await send(path, options);
    expect(reply.status, path).toBe(status);
    expect(text, path).toContain(cause);
    expect(headers["x-d1-proxy-error"]).toEqual(json.code);
    expect(text).not.toContain(CARD.pan);
  }
  expect(await raw("CONNECT 127.0.0.1:1 HTTP/1.1\r\n\r\n")).toMatch(/^HTTP\/1.1 400 .*no tunnel/s);
  expect(emulator.counts.apiCalls).toBe(0);
});

test("the status says whether D1 may have acted", async () => {
  const { send, post, cardPath, emulator, endFault } = await start({}, { hang: true });
  const short = { "x-d1-timeout-ms": "300" };
  const enoughToSend = { "x-d1-timeout-ms": "3000" };
  const outcome = ({ status, json }) => ({ status, code: json?.code, retryable: json?.retryable });
  const during = async (target, fault, call) => {
    const end = emulator.injectFault(target, fault);
    return outcome(await call().finally(end));
  };
  const read = (headers) => () => send(cardPath, { headers });
  expect(outcome(await read(short)())).toEqual({ status: 503, code: "TIMEOUT", retryable: true });
  endFault();
  const { json } = await send(`${V2}/credentials`);
  expect(await during("d1Api", { reset: true }, read())).toEqual({
    status: 502,
    code: "D1_UNREACHABLE",
    retryable: false,
  });
  expect(await during("d1Api", { hang: true }, read(enoughToSend))).toEqual({
    status: 504,
    code: "TIMEOUT",
    retryable: false,
  });
  expect(await during("d1Api", { status: 700 }, read())).toEqual({
    status: 502,
    code: "D1_BAD_REPLY",
    retryable: false,
  });
  expect(await during("d1Api", { status: 500 }, read())).toEqual({ status: 500 });
  expect(await during("kms", { hang: true }, () => post("/_proxy/decrypt", json, short))).toEqual({
    status: 503,
    code: "TIMEOUT",
    retryable: true,
  });
  expect(outcome(await read({ "x-d1-timeout-ms": "0" })())).toEqual({ status: 503, code: "TIMEOUT", retryable: true });
  expect(emulator.counts.apiCalls).toBe(5);
});

test("no answer of D1's makes a library send the request again, or send it elsewhere", async () => {
  const { send, cardPath, emulator, entries } = await start();
  emulator.injectFault("d1Api", { status: 503, body: "Later.", times: 1 });
  expect(await send(cardPath)).toMatchObject({ status: 502, text: "Later.", headers: { "x-d1-status": "503" } });
  emulator.injectFault("d1Api", { status: 307, headers: { location: "/other" }, times: 1 });
  const { status, headers } = await send(cardPath);
  expect(status).toBe(307);
  expect(headers.location).toBeUndefined();
  expect(headers["x-d1-location"]).toBe("/other");
  await expect.poll(() => entries[0]).toMatchObject({ status: 502, d1Status: 503 });
});

test("a call is answered although what follows it on the connection is not HTTP", async () => {
  const { raw, cardPath } = await start();
  expect(await raw(`${head(cardPath)}\0nonsense\r\n\r\n`)).toMatch(/^HTTP\/1.1 200 .*ACTIVE.*HTTP\/1.1 400 /s);
});

test("a call whose caller has hung up is not sent", async () => {
  const { cardPath, emulator, servers } = await startStack();
  const { release } = holdRequests(servers.awsServer);
  const { port, entries, send } = await runProxy(emulator.env, { waits: false });
  const socket = connect(port, "127.0.0.1").end(head(cardPath)).resume();
  await once(socket, "close");
  await expect.poll(() => entries[0]).toMatchObject({ code: "ABORTED", sends: 0 });
  release();
  expect((await send(cardPath)).status).toBe(200);
  expect(emulator.counts.apiCalls).toBe(1);
});

test("the call past 1,024 is refused while the others wait, and callers that leave make room", async () => {
  const { port, cardPath, emulator, send } = await start();
  await send(cardPath);
  const end = emulator.injectFault("d1Api", { hang: true });
  const sockets = times(8, () => connect(port, "127.0.0.1"));
  for (const socket of sockets) socket.write(head(cardPath).repeat(128));
  await expect.poll(() => emulator.counts.apiCalls).toBe(129);
  expect(await send(cardPath)).toMatchObject({ status: 503, json: { code: "PROXY_BUSY" } });
  expect((await send("/_proxy/health")).status).toBe(200);
  for (const socket of sockets) socket.destroy();
  end();
  await expect.poll(async () => (await send(cardPath)).status).toBe(200);
});

test("large bodies past the budget are refused unsent, while small ones go on", async () => {
  const { send, cardPath, emulator, servers } = await start();
  const { held, release } = holdRequests(servers.d1Server, 16);
  const put = (body, headers) =>
    send(cardPath, { method: "PUT", body, headers: { connection: "keep-alive", ...headers } });
  const large = "x".repeat(1024 * 1024);
  const admitted = Promise.all(times(16, () => put(large)));
  await expect.poll(() => held.length).toBe(16);
  const [stated, chunked, small] = await Promise.all([
    put(large),
    put(large, { "transfer-encoding": "chunked" }),
    put("{}"),
  ]);
  expect(stated.json.code).toBe("PROXY_BUSY");
  expect(chunked.json.code).toBe("PROXY_BUSY");
  expect(small.status).toBe(404);
  release();
  await admitted;
  expect(emulator.counts.apiCalls).toBe(17);
  expect((await put(large)).status).toBe(404);
});

describe("callers that do not read their large replies", () => {
  const MIB = 1024 * 1024;

  async function startStalled(count) {
    const proxy = await start();
    proxy.emulator.injectFault("d1Api", { status: 200, body: Buffer.alloc(16 * MIB, "x"), times: count });
    const stalled = [];
    for (const sent of times(count, (index) => index + 1)) {
      stalled.push(connect(proxy.port, "127.0.0.1").pause());
      stalled.at(-1).write(head(proxy.cardPath));
      await expect.poll(() => proxy.entries.length).toBe(sent);
    }
    const hangUp = () => stalled.map((socket) => socket.destroy());
    onTestFinished(hangUp);
    return { ...proxy, hangUp };
  }

  test("hold only their own bytes, so other large replies go on", async () => {
    const { send, cardPath, emulator } = await startStalled(1);
    emulator.injectFault("d1Api", { status: 200, body: Buffer.alloc(2 * MIB, "x") });
    const replies = await Promise.all(times(24, () => send(cardPath, { headers: { "x-d1-timeout-ms": "6000" } })));
    expect(replies.map(({ text }) => text.length)).toEqual(times(24, () => 2 * MIB));
  });

  test("make a reply wait once the budget is used up, while small ones pass, and none is lost", async () => {
    const { send, cardPath, emulator, hangUp } = await startStalled(2);
    emulator.injectFault("d1Api", { status: 200, body: Buffer.alloc(16 * MIB, "x"), times: 3 });
    expect((await send(cardPath, { headers: { "x-d1-timeout-ms": "1500" } })).status).toBe(504);
    const waiting = Promise.all(times(2, () => send(cardPath)));
    await expect.poll(() => emulator.counts.apiCalls).toBe(5);
    expect((await send(cardPath)).json.state).toBe("ACTIVE");
    hangUp();
    expect((await waiting).map(({ text }) => text.length)).toEqual([16 * MIB, 16 * MIB]);
  });
});
