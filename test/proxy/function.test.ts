import fc from "fast-check";
import { CompactEncrypt } from "jose";
import { expect, onTestFinished, test, vi } from "vitest";
import { D1CardCipher } from "../../lambda/card-data/index.js";
import { parseAllowList } from "../../lambda/core/settings/allow-list.js";
import { createHandler } from "../../lambda/proxy/function/handler.js";
import { createRouter } from "../../lambda/proxy/routes.js";
import { createServices } from "../../lambda/proxy/services.js";
import { runProxy } from "../support/running-proxy.js";
import { startStack } from "../support/stack.js";

const CARD = "/banking/v1/issuers/DemoBank01/cards/card-1";
const CREDENTIALS = "/banking/v2/issuers/DemoBank01/cards/card-1/credentials";
const ALLOW = [
  "GET /banking/v1/issuers/*/cards/*",
  "GET /banking/v2/issuers/*/cards/*/credentials",
  "POST /_proxy/decrypt",
];

/** The handler in this process, with the emulator's settings. */
async function start(allow = ALLOW) {
  const stack = await startStack({ cardData: true, loginTokens: true });
  const env = { ...stack.emulator.env, D1_PROXY_ALLOW: JSON.stringify(allow) };
  vi.stubEnv("AWS_ENDPOINT_URL", env.AWS_ENDPOINT_URL);
  onTestFinished(() => void vi.unstubAllEnvs());
  const router = createRouter(createServices(env));
  const logged = [];
  const handler = createHandler(
    () => router,
    (entry) => logged.push(entry),
  );
  const call = (event, leftMs = 20_000) => handler(event, { getRemainingTimeInMillis: () => leftMs });
  return { ...stack, env, call, logged };
}

const outcome = ({ status, headers }) => `${status} ${headers["x-d1-proxy-error"]}`;

test("the built function fetches and decrypts a CVV, and logs one line a call with no path, body or token", async () => {
  const { lambda, callerVariables, emulator } = await startStack({ cardData: true });
  const deploy = (name, more) => {
    const code = { directory: "dist/proxy-function", handler: "index.handler", timeoutMs: 20_000 };
    const deployed = lambda.createFunction({ name, ...code, variables: { ...callerVariables, ...more } });
    return async (event) => JSON.parse((await deployed.invoke(JSON.stringify(event))).payload);
  };
  const invoke = deploy("allowing", { D1_PROXY_ALLOW: JSON.stringify(ALLOW) });
  const { body } = await invoke({ method: "GET", path: CREDENTIALS, headers: null, body: null, timeoutMs: null });
  const decrypted = await invoke({ method: "POST", path: "/_proxy/decrypt", body });
  expect(decrypted.status).toBe(200);
  expect(JSON.parse(decrypted.body).cvv).toMatch(/^\d{3}$/);
  const lines = emulator.logs.filter((line) => line.includes('"route"'));
  expect(lines.length).toBe(2);
  expect(lines.join()).not.toMatch(/card-1|4111|eyJ/);

  const unlimited = await deploy("unlimited", {})({ method: "GET", path: CARD });
  expect(outcome(unlimited)).toBe("503 INVALID_SETTINGS");
  expect(unlimited.body).toContain("D1_PROXY_ALLOW is not set");
});

test("it answers as the sidecar does with the same list", async () => {
  const { call, env, emulator } = await start();
  const { send } = await runProxy(env);
  for (const [method, path, fault, body] of [
    ["GET", CARD],
    ["GET", "/_proxy/health"],
    ["GET", CARD, { status: 503, body: "Later." }],
    ["GET", CARD, { status: 302, headers: { location: "/a" } }],
    ["GET", CARD, { status: 700 }],
    ["DELETE", CARD],
    ["POST", "/_proxy/login-token", undefined, '{"consumerId":"c"}'],
    ["POST", "/_proxy/decrypt", undefined, "{}"],
  ]) {
    emulator.clearFaults();
    if (fault) emulator.injectFault("d1Api", fault);
    const headers = { "x-correlation-id": "same" };
    const ours = await call({ method, path, headers, body });
    const theirs = await send(path, { method, headers, body });
    const { date: _, ...own } = ours.headers;
    expect(theirs).toMatchObject({ status: ours.status, text: ours.body, headers: own });
  }
});

test("a wrong event gets a 4xx that names the field and quotes nothing", async () => {
  const { call, emulator } = await start();
  const get = { method: "GET", path: CARD };
  for (const [status, cause, event] of [
    [400, "must be a JSON object", null],
    [400, "method", { path: CARD }],
    [400, "path", { method: "GET", path: "4111 1111" }],
    [400, "body is an object", { ...get, body: { pan: "4111" } }],
    [400, "headers", { ...get, headers: ["4111"] }],
    [400, "header", { ...get, headers: { a: "4111\r\nb: c" } }],
    [400, "timeoutMs", { ...get, timeoutMs: "soon" }],
    [400, "timeoutMs", { ...get, timeoutMs: 0 }],
    [400, "unknown field", { ...get, timeout: 5 }],
    [413, "1 MiB", { ...get, body: "é".repeat(600_000) }],
    [431, "16 KiB", { ...get, headers: { a: "x".repeat(17_000) } }],
  ]) {
    const { body, ...reply } = await call(event);
    expect(reply.status).toEqual(status);
    expect(JSON.parse(body).reason).toContain(cause);
    expect(body).not.toContain("4111 ");
  }
  await fc.assert(fc.asyncProperty(fc.jsonValue(), async (event) => (await call(event)).status === 400));
  expect(emulator.counts.apiCalls).toBe(0);
});

test.each([
  [{ Method: "GET", Path: CARD }, 'the unknown field "Method". Write it as "method".'],
  [{ method: "GET", path: CARD, timeout_ms: 5 }, 'the unknown field "timeout_ms". Write it as "timeoutMs".'],
  [{ method: "GET", path: CARD, query: "a" }, 'the unknown field "query". Its fields are'],
  [{ method: "GET", path: CARD, pan4111111111111111: 1 }, "has an unknown field. Its fields are"],
  [{ path: CARD }, "method is missing."],
  [{ method: { Method: "GET" }, path: CARD }, "method is an object, and must be text."],
  [{ method: "GET", path: "https://d1.test/4111" }, "path does not start with a slash."],
  [{ method: "GET", path: "/4111 1111" }, "Character 6 of path must be percent-encoded."],
  [{ method: "PUT", path: CARD, body: [52, 49] }, "body is a list, and must be text."],
  [{ method: "GET", path: CARD, headers: { Accept: ["4111"] } }, 'The header "Accept" is a list, and must be text.'],
  [{ method: "GET", path: CARD, headers: { "x-d1-timeout-ms": 4111 } }, '"x-d1-timeout-ms" is a number'],
  [{ method: "GET", path: CARD, headers: { a: "4111\n" } }, 'The header "a" has a line break'],
  [{ method: "GET", path: CARD, headers: { a: "4111 €" } }, 'The header "a" has a character outside Latin-1.'],
  [{ method: "GET", path: CARD, headers: { a: "b", "pan: 4111": "c" } }, "Header 2 has an invalid name."],
  [JSON.stringify({ method: "GET", path: "/4111" }), "The event is text, and must be a JSON object."],
  [{ method: "POST", path: "/_proxy/decrypt", body: btoa('{"encryptedData":"a"}') }, "base64"],
])("the refusal of %j says: %s", async (event, message) => {
  const { call } = await start();
  const { status, body } = await call(event);
  const { reason, fix } = JSON.parse(body);
  expect(status).toBe(400);
  expect(`${reason} ${fix}`).toContain(message);
  expect(`${reason} ${fix}`).not.toContain("4111");
});

test.each([
  ["application/json", { body: "{}" }],
  ["application/json", { body: "{}", headers: { "Content-Type": "" } }],
  ["text/plain", { body: "{}", headers: { "Content-Type": "text/plain" } }],
  [undefined, { body: "" }],
])("D1 gets the content type %s for %j", async (type, content) => {
  const { call, emulator } = await start(["PUT /a"]);
  await call({ method: "PUT", path: "/a", ...content });
  expect(emulator.requests[0].headers["content-type"]).toBe(type);
});

test("a reply that Invoke cannot carry, and the function's own timeout, each get a status and a code", async () => {
  const { call, emulator } = await start();
  const during = async (fault, leftMs) => {
    const end = emulator.injectFault("d1Api", fault);
    return outcome(await call({ method: "GET", path: CARD }, leftMs).finally(end));
  };
  // Each quote takes two bytes in the reply's JSON.
  expect(await during({ status: 200, body: '"'.repeat(3.1 * 2 ** 20) })).toBe("502 D1_BAD_REPLY");
  expect(await during({ status: 200, body: "x".repeat(5.9 * 2 ** 20) })).toBe("200 undefined");
  expect(await during({ status: 200, body: Buffer.of(0xff) })).toBe("502 D1_BAD_REPLY");
  expect(await during({ hang: true }, 3500)).toBe("504 TIMEOUT");
  expect(await during({ hang: true }, 400)).toBe("503 TIMEOUT");
});

test("decrypt returns the plaintext as D1 wrote it, and the class keeps a long integer exact", async () => {
  const { call, cardKey, emulator } = await start();
  const plaintext = '{ "pan": 6759649826438453123, "exp": 1230, "n": "a\\" 6759649826438453123", "f": 1.50 }';
  const header = { alg: "ECDH-ES", enc: "A256GCM", kid: cardKey.keyId };
  const encryptedData = await new CompactEncrypt(Buffer.from(plaintext))
    .setProtectedHeader(header)
    .encrypt(cardKey.publicKey);
  expect((await call({ method: "POST", path: "/_proxy/decrypt", body: JSON.stringify({ encryptedData }) })).body).toBe(
    plaintext,
  );
  expect(await new D1CardCipher(emulator.cipherOptions).decrypt(encryptedData)).toEqual({
    pan: "6759649826438453123",
    exp: 1230,
    n: 'a" 6759649826438453123',
    f: 1.5,
  });
});

test("no spelling of a path, and no header, reaches a route that is not allowed", async () => {
  const { call, emulator } = await start(["GET /a/*", "POST /b/*/c"]);
  const pieces = [
    ..."/\\.;?#%& \t",
    ..."a b c x .. %2e %2F %5c %252f %25252f %3b %3f %00 %c0%af %ef%bc%8f %20 // _method=PUT".split(" "),
  ];
  const noise = fc.array(fc.constantFrom(...pieces), { maxLength: 3 }).map((some) => some.join(""));
  const path = fc.tuple(
    fc.constantFrom("/a/", "/b/", "/", "/a", "//a/"),
    noise,
    fc.constantFrom("", "x", "/c", "x/c"),
    noise,
  );
  const overrides = [
    "X-HTTP-Method-Override",
    "x-method-override",
    "X_Original_URL",
    "x-rewrite-url",
    "x-forwarded-prefix",
    "x-request-uri",
    "x-script-name",
    "x-envoy-original-path",
  ];
  const header = fc.oneof(fc.constantFrom("accept", "host", "connection"), fc.constantFrom(...overrides));
  const method = fc.constantFrom("GET", "get", "POST", "HEAD", "DELETE");

  /** The most that a gateway and a servlet container together might make of a path. */
  function asServersMayRead(url) {
    let read = url;
    for (const _ of [1, 2, 3])
      read = read.replace(/(%[0-9a-f]{2})+/gi, (run) => Buffer.from(run.replaceAll("%", ""), "hex").toString());
    const [plain] = read
      .normalize("NFKC")
      .replaceAll("\\", "/")
      .split(/[?#\0]/);
    return new URL(`https://d1${plain.replace(/;[^/]*/g, "")}`).pathname.replace(/\/+/g, "/");
  }
  let sent = 0;
  const property = fc.asyncProperty(method, path, header, async (method, parts, name) => {
    emulator.requests.length = 0;
    const { status } = await call({ method, path: parts.join(""), headers: { [name]: "/other" } });
    const [received] = emulator.requests;
    if (!received) return void expect([400, 403]).toContain(status);
    sent++;
    for (const seen of [received.path.split("?")[0], asServersMayRead(received.path)])
      expect(`${received.method} ${seen}`).toMatch(/^(GET \/a\/[^/]+|POST \/b\/[^/]+\/c)$/);
    expect(
      Object.keys(received.headers).filter((one) => received.headers[one] === "/other" && one !== "accept"),
    ).toEqual([]);
    expect(received.path).not.toMatch(/\?(.*&)?_method=/);
  });
  await fc.assert(property, { numRuns: 20_000 });
  expect(sent).toBeGreaterThan(50);
});

test("a wildcard never allows one of the proxy's own routes", async () => {
  const { call } = await start(["POST /*/*"]);
  expect(outcome(await call({ method: "POST", path: "/_proxy/login-token", body: '{"consumerId":"c"}' }))).toBe(
    "403 ROUTE_NOT_ALLOWED",
  );
});

test.each([
  "/a",
  "get /a",
  "TRACE /a",
  "* /a",
  "GET a",
  "GET /a/",
  "GET /a//b",
  "GET /a/**",
  "GET /a/b*",
  "GET /a/{id}",
  "GET /a/:id",
  "GET /a?b=c",
  "GET /a/../b",
  "GET /_proxy/decrypt",
  "POST /_proxy/*",
  "POST /a/_proxy/decrypt",
])("the pattern %j can match nothing, and is refused", (pattern) =>
  expect(() => parseAllowList("allow", ["GET /a/*", pattern])).toThrow(`allow has "${pattern}"`),
);

test.each([
  [["GET /a\u200b"], 'has "GET /a\\u200b"'],
  [["GET /a "], 'has "GET /a "'],
  [["GET\u00a0/a"], 'has "GET\\u00a0/a"'],
  [["get /a"], "method in capitals"],
  [["GET /a/{id}/b"], 'the segment "{id}"'],
  [["GET /a/"], "an empty segment"],
  [[{ method: "GET" }], 'has {"method":"GET"}'],
  ["[\u201cGET /a\u201d]", "curly quotes"],
  ["[]", "is an empty list"],
])("the refusal of the list %j says: %s", (list, message) => {
  expect(() => parseAllowList("allow", list)).toThrow(message);
});

test("a mesh's routing headers are dropped, a harmless name passes, and a method in the query is refused", async () => {
  const { call, emulator } = await start();
  const headers = { "X-Forwarded-Host": "a", forwarded: "a", "x-envoy-retry-on": "5xx", "x-payment-method": "card" };
  expect((await call({ method: "GET", path: CARD, headers })).status).toBe(200);
  expect(Object.keys(emulator.requests[0].headers).filter((name) => /forward|envoy|method/.test(name))).toEqual([
    "x-payment-method",
  ]);
  for (const name of ["x-http-method-override", "_HttpMethod", "%24httpMethod", "_method"])
    expect(outcome(await call({ method: "GET", path: `${CARD}?a=1&${name}=PUT` }))).toBe("403 ROUTE_NOT_ALLOWED");
  expect((await call({ method: "GET", path: `${CARD}?paymentMethod=card` })).status).toBe(200);
});

test.each([
  ["KMS denies it", {}],
  ["its settings are wrong", { D1_PROXY_ALLOW: "" }],
])("a failure counts for the alarm when %s, because the function never throws", async (_, more) => {
  const { lambda, callerVariables, emulator, metric, client } = await startStack({ cardData: true });
  const variables = { ...callerVariables, D1_METRICS: "true", D1_PROXY_ALLOW: JSON.stringify(ALLOW), ...more };
  const code = { directory: "dist/proxy-function", handler: "index.handler", timeoutMs: 20_000 };
  const body = await (await client().fetch(CREDENTIALS)).text();
  emulator.injectFault("kms", { errorName: "AccessDeniedException" });
  await lambda
    .createFunction({ name: "proxy", ...code, variables })
    .invoke(JSON.stringify({ method: "POST", path: "/_proxy/decrypt", body }));
  expect(metric("CallFailures", more.D1_PROXY_ALLOW === "" ? "INVALID_SETTINGS" : "DECRYPTION_KEY_UNUSABLE")).toEqual([
    1,
  ]);
});
